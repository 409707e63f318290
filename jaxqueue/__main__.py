from jaxqueue.cli.main import main

main()
