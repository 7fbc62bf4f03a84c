"""The exchange-correlation quadrature, on PySCF's grids and with libxc's functionals."""
