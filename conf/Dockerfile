# An image that stands in for memcached's official one: the same port, user, command and way of
# taking flags. From the top of the source tree:
#   docker build -f conf/Dockerfile -t nbqcached .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
WORKDIR /source
COPY scripts/install-packages scripts/packages.txt scripts/
RUN scripts/install-packages build
COPY . .
RUN autoreconf -i && ./configure --quiet && make -s -j"$(nproc)" nbqcached && strip nbqcached
# The packages of the libraries that it links with. Their names change with Debian's release, and
# dpkg knows some of their files under /lib and others under /usr/lib.
RUN ldd nbqcached | awk '$3 ~ /^\// { sub("^/usr", "", $3); print "*" $3 }' | \
    xargs dpkg-query --search >owners && cut -d: -f1 owners | sort -u >packages

FROM ${BASE}
COPY --from=build /source/packages /tmp/packages
RUN apt-get -qq update && \
    xargs apt-get -qq install --no-install-recommends </tmp/packages && \
    rm -rf /var/lib/apt/lists/* /tmp/packages
RUN groupadd --system --gid 11211 memcache && \
    useradd --system --uid 11211 --gid memcache memcache
COPY --from=build /source/nbqcached /source/conf/docker-entrypoint.sh /usr/local/bin/
# Under this name the daemon has memcached's defaults, and so listens on every interface.
RUN ln -s nbqcached /usr/local/bin/memcached

# By number, so that Kubernetes can tell that it is not root.
USER 11211:11211
EXPOSE 11211
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["memcached"]
