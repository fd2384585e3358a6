# twemproxy spreads the keys of text-protocol clients over three daemons:
#
#   nutcracker --conf-file /usr/share/nbqcached/nutcracker.yml --stats-addr 127.0.0.1
#
# Without --stats-addr, it serves its statistics on every interface, at port 22222.
cache:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  distribution: ketama
  # Milliseconds, as is server_retry_timeout.
  timeout: 2000
  # A daemon that fails twice leaves the ring for a while, and its keys go to the others.
  auto_eject_hosts: true
  server_failure_limit: 2
  server_retry_timeout: 30000
  # ADDRESS:PORT:WEIGHT NAME. The name fixes the place on the ring, so an address may change.
  servers:
    - 127.0.0.1:11211:1 cache1
    - 127.0.0.1:11212:1 cache2
    - 127.0.0.1:11213:1 cache3
