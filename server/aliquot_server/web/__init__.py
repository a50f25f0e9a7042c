"""The web site: the catalogue, a page for each release, downloads and the curator's pages."""
