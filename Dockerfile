# make image builds the binary first, so that the image needs no base and no network.
FROM scratch
COPY ca-certificates.crt /etc/ssl/certs/
COPY rcm /usr/local/bin/
# Rescue files go to the working directory, so mount a volume there to keep them.
COPY --chown=65532:65532 data /data
WORKDIR /data
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/rcm"]
