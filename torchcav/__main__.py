from torchcav.cli.main import main

main()
