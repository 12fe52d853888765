"""`python -m gasfm_cli`, which `torchrun -m` needs."""

from gasfm_cli.cli.main import main

main()
