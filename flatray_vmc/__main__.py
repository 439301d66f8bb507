"""`python -m flatray_vmc` is `flatray-vmc`."""

from flatray_vmc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
