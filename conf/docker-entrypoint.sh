#!/bin/sh
# The image's arguments are either flags for the daemon or a whole command.
case ${1:--} in
-*) exec memcached "$@" ;;
*) exec "$@" ;;
esac
