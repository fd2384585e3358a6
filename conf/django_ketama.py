"""Django settings that spread keys over three daemons, with ketama in the client (pylibmc)."""

CACHES = {
    "default": {
        "BACKEND": "django.core.cache.backends.memcached.PyLibMCCache",
        # Every client needs the same addresses, spelled alike: they fix the places on the ring.
        "LOCATION": ["127.0.0.1:11211", "127.0.0.1:11212", "127.0.0.1:11213"],
        "OPTIONS": {
            "behaviors": {
                "ketama": True,
                "tcp_nodelay": True,
                "connect_timeout": 2000,  # milliseconds
                # A daemon that fails leaves the ring for 30 seconds, and its keys go to the others.
                "remove_failed": 1,
                "failure_limit": 1,
                "dead_timeout": 30,
            },
        },
    },
}
