# Settings of the rangecache service. `rangecache config init` prints all that there are.
# After a change:
#   rangecache config check /etc/rangecache/rangecache.yaml
#   systemctl restart rangecache

# With no origin, it serves http://127.0.0.1:7878/https://host/path, on loopback only.
#origin: https://example.com/files
#listen: 0.0.0.0:7878

max_size: 10GiB

# Not in /var/cache, which anyone may clear: it can hold writes that the origin does not have yet.
cache_dir: /var/lib/rangecache/cache
admin_token_file: /var/lib/rangecache/admin-token

# For commands. The service gets the same file from systemd, as a credential.
key_file: /etc/rangecache/key
