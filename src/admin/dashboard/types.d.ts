// The parts of openapi/admin.json that the page reads. Only the type checker loads this.

export interface Stats {
  version: string;
  uptime_seconds: number;
  loading: boolean;
  health: { reasons: string[] };
  used_bytes: number;
  pinned_bytes: number;
  memory: { used_bytes: number; size_bytes: number; served_bytes: number };
  uploads: { queued: number; parked: number; dirty_bytes: number };
  traffic: {
    requests: number;
    served_bytes: number;
    origin_bytes: number;
    saved_bytes: number;
    request_hit_ratio: number;
    byte_hit_ratio: number;
  };
  directories: { path: string; state: string; used_bytes: number; limit_bytes: number }[];
  namespaces: { prefix: string; objects: number; used_bytes: number }[];
}

export interface Flight {
  object: string;
  first_byte: number;
  received_bytes: number;
  remaining_bytes: number | null;
  bytes_per_second: number;
  seconds_left: number | null;
  resting: boolean;
}

export interface Job {
  id: number;
  kind: "prefetch" | "pin";
  state: "queued" | "running" | "done" | "failed" | "cancelled";
  object: string;
  done_bytes: number;
  total_bytes: number | null;
  error: string | null;
}

export interface Upload {
  object: string;
  id: string;
  kind: "put" | "patch" | "delete" | "unknown";
  state: "queued" | "sending" | "waiting" | "parked";
  size_bytes: number;
  sent_bytes: number;
  retry_at: number | null;
  reason: string | null;
}

export interface Summary {
  object: string;
  version: string;
  size_bytes: number | null;
  cached_bytes: number;
  percent: number;
  map: string;
  ttl_seconds: number;
  last_used_at: number;
  pinned: boolean;
  in_collection: boolean;
  marked: boolean;
  superseded: boolean;
}

export interface Listing {
  objects: Summary[];
  total: number;
  next: string | null;
}

export interface Pin {
  object: string;
  available: boolean;
  fetching: boolean;
  bytes: number;
  error: string | null;
  objects: number | null;
  percent: number | null;
}
