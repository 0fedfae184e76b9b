from fsserver.cli.server import main

main()
