"""One module per experiment, each with `main(options)`."""
