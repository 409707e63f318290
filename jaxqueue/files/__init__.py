"""Study files, tables and result files."""
