"""The benchmark: backsource beside nginx, Varnish, Traffic Server and HAProxy."""
