"""The `coil-tf` command: one module a subcommand. It installs as `coil_tf_cli`."""
