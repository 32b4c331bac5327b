# Every later release must read this file. Do not change it.
version: 1
profiles:
  # The shop.
  prod: # careful
    address: 10.0.0.1:6379,10.0.0.2:6379
    user: ops # not the application's
    password-command: vault kv get -field=password secret/redis
    tls: true
    sni: redis.invalid
    cacert: /etc/rcm/ca.pem
    cacertdir: /etc/rcm/authorities
    cert: client.pem
    key: ~/client.key
    tls-chain-only: true
    connect-timeout: 2s
    address-map:
      10.0.0.5: 203.0.113.5
    zones:
      10.0.0.1: a
      '[::1]:6379': b
    weights:
      # It has twice the memory.
      10.0.0.2:6379: 2

  staging:
    address: rediss://staging.invalid
    password-file: /run/secrets/redis
    insecure: true
    ipv6: true

  # On this machine.
  local:
    address: :7001
    askpass: true
# The end.
