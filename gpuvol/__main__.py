from gpuvol.cli.main import run_process

run_process()
