"""The project's own formats: study files and result files."""
