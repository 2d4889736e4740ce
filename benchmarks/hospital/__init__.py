"""The whole path of a hospital: the ways in, the workers, the server and the exporters."""
