from structest.cli.app import main

main()
