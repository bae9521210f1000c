//! The built binary, from outside: real sockets, scripted origins.

mod kit;

mod access;
mod admin;
mod backing;
mod cli;
mod crash;
mod documents;
mod failover;
mod fast_path;
mod fills;
mod freshness;
mod full_cache;
mod limits;
mod listing;
mod mirror;
mod misleading_origins;
mod model;
mod multipart;
mod objects;
mod operate;
mod ordinary_traffic;
mod proxy_mode;
mod ranges;
mod redirects;
mod released;
mod replication;
mod scarcity;
mod slow_disk;
mod soak;
mod storage;
mod transport;
mod troubled_origins;
mod website;
