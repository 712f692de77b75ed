from polkapix.cli import main

main()
