//! The built binary, from outside: real sockets, scripted origins.

mod kit;

mod admin;
mod cli;
mod crash;
mod failover;
mod fills;
mod freshness;
mod lane;
mod limits;
mod mirror;
mod model;
mod proxy_mode;
mod ranges;
mod redirects;
mod storage;
mod transport;
