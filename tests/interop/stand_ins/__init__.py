"""Stand-ins for the public registries, on loopback, with their second hosts, tokens, signed redirects and paging."""
