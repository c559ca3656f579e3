//! Every setting, declared once. Flags, variables, file keys, the template and the reference page
//! all come from this table.

/// Where a setting may stand in the configuration file.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Scope {
    /// At the top level only.
    Server,
    /// At the top level, as the default for all namespaces, or inside one of them.
    Namespace,
    /// At the top level, as the default for all storage directories, or inside one of them.
    Directory,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Shape {
    One(&'static str),
    Many(&'static str),
    Switch,
}

#[derive(Debug)]
pub struct Setting {
    pub key: &'static str,
    pub section: &'static str,
    pub scope: Scope,
    pub shape: Shape,
    pub preset: Preset,
    pub help: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub enum Preset {
    Default(&'static str),
    /// There is no fixed default; this value only illustrates the setting.
    Example(&'static str),
}

impl Setting {
    pub fn flag(&self) -> String {
        self.key.replace('_', "-")
    }

    pub fn variable(&self) -> String {
        format!("RANGECACHE_{}", self.key.to_ascii_uppercase())
    }

    pub fn default(&self) -> Option<&'static str> {
        match self.preset {
            Preset::Default(value) => Some(value),
            Preset::Example(_) => None,
        }
    }
}

macro_rules! settings {
    ($($section:literal { $($name:ident $key:literal $scope:ident $shape:expr, $preset:expr, $help:literal;)* })*) => {
        $($(pub static $name: Setting = Setting {
            key: $key, section: $section, scope: Scope::$scope, shape: $shape, preset: $preset, help: $help,
        };)*)*
        pub static ALL: &[&Setting] = &[$($(&$name,)*)*];
    };
}

use Preset::{Default, Example};
use Shape::{Many, One, Switch};

settings! {
    "Serving" {
        ORIGIN "origin" Server Many("[/PREFIX=]URL"), Example("https://example.com/files"),
            "Origin to front (http, https, s3, pelican or osdf), under a path prefix if one is given. With none, URL mode serves /https://host/path";
        LISTEN "listen" Server One("ADDR"), Default("127.0.0.1:7878"),
            "TCP address for data. With a socket and no address, no TCP port opens. Sockets from systemd replace both";
        SOCKET "socket" Server One("PATH"), Example("/run/rangecache/data.sock"),
            "Unix socket for data";
        SOCKET_MODE "socket_mode" Server One("OCTAL"), Default("0600"),
            "Permissions of the data socket";
        ADMIN_LISTEN "admin_listen" Server One("ADDR|off"), Default("127.0.0.1:7879"),
            "TCP address for the admin API and the dashboard";
        ADMIN_TOKEN_FILE "admin_token_file" Server One("FILE"), Example("/etc/rangecache/admin-token"),
            "Holds the bearer token for that address; made if missing. Default: the key file's path with .admin-token added";
        ALLOW_HOST "allow_host" Server Many("HOST[:PORT]|CIDR"), Example("nas.lan"),
            "Private, loopback or link-local destination that URL mode and redirects may reach";
        ALLOW_ORIGIN "allow_origin" Server Many("SCHEME://HOST[:PORT]"), Example("http://localhost:5173"),
            "Web page that may read through the cache, with CORS";
        TUNNEL_HOSTS "tunnel_hosts" Server Many("HOST[:PORT]"), Example("*.bank.example"),
            "Host whose HTTPS passes untouched and uncached under run and env; * matches anything";
        OFFLINE "offline" Server Switch, Default("false"),
            "Never contact an origin: serve what is stored, however stale";
        MAX_CONNECTIONS "max_connections" Server One("COUNT"), Default("10000"),
            "Client connections served at once; lowered to fit the open-file limit";
        HEADER_TIMEOUT "header_timeout" Server One("DURATION"), Default("30s"),
            "Time a client has to send a request's headers, and so the life of an idle connection";
        SEND_TIMEOUT "send_timeout" Server One("DURATION"), Default("1h"),
            "Time a client, such as a paused player, may accept no bytes before it is dropped";
        DRAIN_TIMEOUT "drain_timeout" Server One("DURATION"), Default("5s"),
            "Time running responses get to finish after SIGTERM";
    }
    "Storage" {
        CACHE_DIR "cache_dir" Server One("DIR"), Example("/var/cache/rangecache"),
            "Holds the index and is the first storage directory. Default: rangecache in $XDG_CACHE_HOME or ~/.cache";
        KEY_FILE "key_file" Server One("FILE"), Example("/etc/rangecache/key"),
            "Opens the cache; made on first run. Default: rangecache/key in $XDG_CONFIG_HOME or ~/.config";
        MAX_SIZE "max_size" Server One("SIZE|PERCENT|auto"), Default("10GiB"),
            "Most that the cache directory may hold; auto is all that its file system offers";
        DIRECTORY "directory" Server Many("DIR[=SIZE]"), Example("/mnt/disk2/rangecache=2TB"),
            "Further storage directory; its size is auto unless given";
        HIGH_WATERMARK "high_watermark" Directory One("SIZE|PERCENT"), Default("90%"),
            "Usage of a directory at which eviction starts";
        LOW_WATERMARK "low_watermark" Directory One("SIZE|PERCENT"), Default("80%"),
            "Usage of a directory at which eviction stops";
        MIN_FREE "min_free" Directory One("SIZE|PERCENT"), Default("1GiB"),
            "Free space to keep on a directory's file system, whoever fills it";
        WEIGHT "weight" Namespace One("COUNT"), Default("1"),
            "A namespace's share of the space when several compete for it";
        MEMORY_CACHE "memory_cache" Server One("SIZE|auto"), Default("auto"),
            "Memory for what is read again and again, decrypted. auto is a sixteenth of the machine's or the cgroup's, from 8 MiB to 4 GiB";
        PORTABLE_IO "portable_io" Server Switch, Default("false"),
            "Do on Linux as on other systems: no hole punching, direct writes or inline reads. For file systems that get them wrong";
        HASH_CACHE_ENTRIES "hash_cache_entries" Server One("COUNT"), Default("4096"),
            "Segment hashes that are remembered";
    }
    "Scans" {
        METADATA_SCAN_EVERY "metadata_scan_every" Server One("DURATION"), Default("1d"),
            "Time between scans for orphans and usage drift; one also follows a crash. 0 turns the schedule off";
        DATA_SCAN_EVERY "data_scan_every" Server One("DURATION"), Default("7d"),
            "Time between scans of every tag and checksum; 0 turns them off";
        SCAN_RATE "scan_rate" Server One("SIZE"), Default("100MB"),
            "Most that a scan reads in a second";
        SCAN_MIN_AGE "scan_min_age" Server One("DURATION"), Default("1h"),
            "Age at which stray files and an index that was set aside are deleted";
    }
    "Fetching" {
        FILL_BELOW "fill_below" Namespace One("SIZE"), Default("8MiB"),
            "An object under this size is completed in the background once any of it is read";
        READ_AHEAD "read_ahead" Namespace One("SIZE"), Default("16MiB"),
            "Furthest that fetching runs ahead of a sequential reader; a job, or a download over parallel ranges, gets four times this";
        READ_AHEAD_BUDGET "read_ahead_budget" Server One("SIZE"), Default("512MiB"),
            "Read-ahead of all readers together";
        PARALLEL_RANGES "parallel_ranges" Namespace One("COUNT"), Default("8"),
            "Most ranges fetched side by side for one sequential read, where that proves quicker; 1 turns it off";
        PREFETCH_WORKERS "prefetch_workers" Server One("COUNT"), Default("4"),
            "Prefetches and pins that are fetched at once";
        PREFETCH_QUEUE "prefetch_queue" Server One("COUNT"), Default("1000"),
            "Prefetches and pins that one caller may have waiting or running before it gets 429";
        CONNECT_TIMEOUT "connect_timeout" Namespace One("DURATION"), Default("10s"),
            "Time to connect to an origin, TLS included";
        READ_TIMEOUT "read_timeout" Namespace One("DURATION"), Default("30s"),
            "Time an origin may make no progress";
        ORIGIN_CONNECTIONS "origin_connections" Namespace One("COUNT"), Default("128"),
            "Requests under way at once to one origin host";
        QUEUE_TIMEOUT "queue_timeout" Namespace One("DURATION"), Default("2s"),
            "Time a request waits for one of those connections before it gets 429";
        ORIGIN_RATE "origin_rate" Namespace One("SIZE"), Example("10MB"),
            "Most that is received from a namespace's origin in a second. Clients go before prefetches and pins";
        REWRITE_PLAYLISTS "rewrite_playlists" Namespace Switch, Default("true"),
            "Point the links in HLS and DASH playlists at the cache, and fetch segments ahead of a player";
        REDIRECTS "redirects" Namespace One("cross-origin|always|never"), Default("cross-origin"),
            "Which redirects are followed and cached under the first URL";
        MIRRORS "mirrors" Namespace Many("URL"), Example("https://mirror.example.com/files"),
            "Base URL with the same content, tried when the origin fails";
        HEADERS "headers" Namespace Many("NAME: VALUE"), Example("Authorization: Bearer ${file:/run/secrets/token}"),
            "Header added to origin requests; ${file:PATH} and ${env:NAME} are filled in";
        CA_FILE "ca_file" Server One("FILE"), Example("/etc/rangecache/ca.pem"),
            "PEM certificates trusted beside the system's";
    }
    "Caching rules" {
        DEFAULT_MAX_AGE "default_max_age" Namespace One("DURATION"), Example("1d"),
            "Lifetime of a response that states none, in place of the guess from Last-Modified";
        FORCE_MAX_AGE "force_max_age" Namespace One("DURATION"), Example("30d"),
            "Lifetime of every storable success, whatever the origin states";
        REVALIDATE_GRACE "revalidate_grace" Namespace One("DURATION"), Default("0s"),
            "Least time between two revalidations of one object, and with share_authorised the life of one credential's grant";
        NOT_FOUND_MAX_AGE "not_found_max_age" Namespace One("DURATION"), Example("5m"),
            "Lifetime of a 404 or 410 that states none";
        STALE_IF_ERROR "stale_if_error" Namespace One("DURATION"), Example("1d"),
            "How long past its lifetime a response stands in for an origin that answers with a temporary error, such as 429, 500 or 503";
        IGNORE_NO_CACHE "ignore_no_cache" Namespace Switch, Default("false"),
            "Pay no heed to clients' no-cache, max-age and min-fresh";
        VALIDATOR "validator" Namespace One("etag|last-modified"), Default("etag"),
            "last-modified ignores ETags and knows a version by its date and length";
        IGNORE_QUERY "ignore_query" Namespace Many("NAME"), Example("X-Amz-*"),
            "Query parameter left out of the cache key; a final * matches any ending";
        CACHE_PRIVATE "cache_private" Namespace Switch, Default("false"),
            "Keep private and authorised responses, apart for each Authorization and Cookie value";
        SHARE_AUTHORISED "share_authorised" Namespace Switch, Example("true"),
            "Keep one copy of private and authorised responses, for each client that the origin confirms it for. Default: on only under run and env";
        STORE_SET_COOKIE "store_set_cookie" Namespace Switch, Default("false"),
            "Store Set-Cookie and send it to every client";
    }
    "Write-back" {
        WRITE_BACK "write_back" Namespace Switch, Default("false"),
            "Accept PUT, PATCH and DELETE onto the disk and deliver them later";
        WRITE_BACK_QUOTA "write_back_quota" Server One("SIZE|PERCENT"), Default("75%"),
            "Most unsent data; a percentage is of the space below the high watermarks";
        UPLOAD_WORKERS "upload_workers" Server One("COUNT"), Default("4"),
            "Uploads that run at once";
        UPLOAD_CONNECT_TIMEOUT "upload_connect_timeout" Server One("DURATION"), Default("10s"),
            "Time for an upload to connect";
        UPLOAD_BACKOFF_MIN "upload_backoff_min" Server One("DURATION"), Default("15s"),
            "Wait after an upload's first failure; it doubles with each further one";
        UPLOAD_BACKOFF_MAX "upload_backoff_max" Server One("DURATION"), Default("300s"),
            "Longest wait between two tries";
    }
    "S3 and Pelican" {
        S3_ENDPOINT "s3_endpoint" Namespace One("URL|aws"), Example("https://minio.example.com:9000"),
            "Where an s3:// origin is. Default: $AWS_ENDPOINT_URL_S3, $AWS_ENDPOINT_URL, the profile's, or Amazon";
        S3_REGION "s3_region" Namespace One("NAME"), Example("eu-west-1"),
            "Default: $AWS_REGION, $AWS_DEFAULT_REGION, the profile's, or us-east-1; corrected when S3 names another";
        S3_PATH_STYLE "s3_path_style" Namespace Switch, Example("true"),
            "Put the bucket in the path, not the host name. Default: on for an endpoint other than Amazon";
        S3_PROFILE "s3_profile" Namespace One("NAME"), Example("archive"),
            "Take credentials from this profile alone, and not from variables";
        S3_INSTANCE_METADATA "s3_instance_metadata" Namespace Switch, Default("false"),
            "Where no other credentials are set, take up the role of this EC2 instance";
        S3_LISTEN "s3_listen" Server One("ADDR"), Example("127.0.0.1:7880"),
            "TCP address at which S3 clients find each s3:// origin under its bucket's name";
        S3_ACCESS_KEYS "s3_access_keys" Server Many("ID:SECRET"), Example("${file:/run/secrets/s3-keys}"),
            "Key that those clients must sign with; a file may hold one on each line. Needed beyond loopback";
        S3_DOMAINS "s3_domains" Server Many("HOST"), Example("s3.example.com"),
            "Name of that listener, beside localhost, so that BUCKET.HOST is understood";
        FEDERATION_TOKEN_FILE "federation_token_file" Namespace One("FILE"), Example("/etc/rangecache/federation-token"),
            "A registered Pelican cache's own token, read again at each use";
    }
    "Access" {
        PUBLIC "public" Namespace Switch, Default("false"),
            "Anyone may read. Needed to listen beyond loopback with origin credentials and no access rule";
        ACCESS_TOKENS "access_tokens" Namespace Many("TOKEN"), Example("${file:/run/secrets/tokens}"),
            "Bearer token that grants all access; ${file:PATH} may hold one on each line, and ${env:NAME} works too";
        JWT_ISSUER "jwt_issuer" Namespace One("URL"), Example("https://issuer.example.com"),
            "Accept this issuer's JWTs, with WLCG or SciTokens scopes relative to the namespace";
        JWT_AUDIENCE "jwt_audience" Namespace Many("NAME"), Example("https://cache.example.com"),
            "Audience that a JWT must name. Required with jwt_issuer, optional for a federation";
        JWT_ALGORITHMS "jwt_algorithms" Namespace Many("NAME"), Example("ES256"),
            "Signature algorithms that are accepted. Default: RS256 and ES256";
        JWKS_URL "jwks_url" Namespace One("URL"), Example("https://issuer.example.com/jwks"),
            "The issuer's keys. Default: from its OpenID configuration";
        JWKS_MAX_AGE "jwks_max_age" Namespace One("DURATION"), Default("1d"),
            "How long an issuer's keys are trusted while it cannot be reached";
        TLS_CERT "tls_cert" Server One("FILE"), Example("/etc/rangecache/cert.pem"),
            "PEM certificate chain for the TCP listeners; read again on SIGHUP";
        TLS_KEY "tls_key" Server One("FILE"), Example("/etc/rangecache/cert.key"),
            "Its PEM private key";
        ADMIN_TLS "admin_tls" Server Switch, Default("true"),
            "Whether that certificate is for the admin listener too";
    }
    "Logging" {
        LOG_FORMAT "log_format" Server One("text|json"), Default("text"),
            "Form of the log on standard error";
        LOG_LEVEL "log_level" Server One("error|warn|info|debug"), Default("info"),
            "Least severe level that is logged";
        ACCESS_LOG "access_log" Server Switch, Default("true"),
            "Log each request, at level info";
    }
}
