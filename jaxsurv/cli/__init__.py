"""The `jaxsurv` command, thin over the library."""
