"""A curator's coordinator: it collects samples, pools them and serves releases."""
