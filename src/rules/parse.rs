//! Builds mirror rules from JSON that has been checked against its schema, and checks the
//! constraints that involve more than one field.

use std::collections::HashMap;
use std::sync::Arc;

use globset::{GlobBuilder, GlobMatcher};

use super::{Rewrite, Rule, RuleContext, RuleSet, Trust, parse_headers, source};
use crate::freshness::{CacheMode, CachePolicy};
use crate::http_util::digest;
use crate::origin::{RedirectPolicy, RetryAfterPolicy, RetryCondition, UpstreamConfig};
use crate::parsing::JsonNode;

/// Parses a `rules` list. Errors and warnings are added to the report of `list`.
pub fn parse(list: &JsonNode, context: &RuleContext) -> RuleSet {
    if list
        .raw()
        .and_then(|rules| rules.as_array())
        .is_some_and(|rules| rules.len() > context.max_rules)
    {
        list.expected(&format!(
            "at most {} rules (limits.maxRules raises that)",
            context.max_rules
        ));
        return RuleSet::default();
    }
    let nodes = list.items();
    let rules: Vec<_> = nodes
        .iter()
        .map(|node| Arc::new(rule(node, context)))
        .collect();
    let mut ids = HashMap::new();
    for (rule, node) in rules
        .iter()
        .zip(&nodes)
        .filter(|(rule, _)| !rule.id.is_empty())
    {
        if let Some(other) = ids.insert(&rule.id, node.path()) {
            node.get("id")
                .expected(&format!("a unique id, but {other} has the same"));
        }
    }
    check_prefixes(&rules, &nodes, context);
    let by_prefix = rules
        .iter()
        .enumerate()
        .map(|(position, rule)| (rule.prefix.as_bytes(), position))
        .collect();
    RuleSet { by_prefix, rules }
}

fn check_prefixes(rules: &[Arc<Rule>], nodes: &[JsonNode], context: &RuleContext) {
    let field = |node: &'_ JsonNode<'_>| {
        node.get("condition")
            .get("objectKeyPrefixEquals")
            .text()
            .is_some()
    };
    let absent = |node: &JsonNode| {
        !node
            .get("condition")
            .get("objectKeyPrefixEquals")
            .is_present()
    };
    let mut sorted: Vec<_> = rules
        .iter()
        .zip(nodes)
        .filter(|(_, node)| field(node) || absent(node))
        .collect();
    sorted.sort_by_key(|(rule, _)| &rule.prefix);
    // In sorted order, each prefix is directly followed by all the prefixes that start with it.
    let mut outer: Option<(&str, &str)> = None;
    for (rule, node) in sorted {
        let prefix = rule.prefix.as_str();
        let place = node.get("condition").get("objectKeyPrefixEquals");
        match outer {
            Some((other, path)) if other == prefix => {
                place.error(format!("is {prefix:?}; expected a unique prefix, but {path} has the same"));
            }
            Some((other, path)) if prefix.starts_with(other) && !context.nested_prefixes => {
                place.error(format!(
                    "is {prefix:?}, which overlaps {other:?} of {path}; no prefix may begin another \
                 (limits.nestedPrefixes allows that)"
                ))
            }
            _ => outer = Some((prefix, node.path())),
        }
        if let Some((_, registry)) = context
            .registry_prefixes
            .iter()
            .find(|(claimed, _)| prefix.starts_with(claimed))
        {
            place.warn(format!(
                "is {prefix:?}, where the registry {registry:?} answers; the rule has no effect"
            ));
        }
        if prefix.starts_with('/') {
            place.warn(format!(
                "is {prefix:?}, but a key has no leading slash: this matches /{prefix}"
            ));
        }
    }
}

fn rule(node: &JsonNode, context: &RuleContext) -> Rule {
    let condition = node.get("condition");
    let redirect = node.get("redirect");
    let origin = node.get("origin");
    let mode = if node.get("mode").text().as_deref() == Some("proxy") {
        CacheMode::Proxy
    } else {
        CacheMode::Mirror
    };
    let code = condition.get("httpErrorCodeReturnedEquals");
    if code.text().is_some_and(|code| code != "404") {
        code.expected("404");
    }
    let prefix = condition
        .get("objectKeyPrefixEquals")
        .text()
        .unwrap_or_default();
    let rewrite = rewrite(&redirect, &prefix);
    let source::RuleOrigins {
        masters,
        slaves,
        private,
        authorities,
    } = source::parse(&redirect, mode, &rewrite, context);
    if context.is_from_api() && origin.get("caFile").is_present() {
        origin
            .get("caFile")
            .error("is accepted from the config file only");
    }
    let headers = parse_headers::parse(&redirect.get("mirrorHttpHeader"), &origin, mode, context);
    // An S3 store takes the bucket name from `Host`, so it would read a different bucket and path
    // from the ones that we checked.
    if private.is_some() && headers.host().is_some() && context.trust == Trust::LimitedKey {
        let set = redirect.get("mirrorHttpHeader").get("set");
        set.error("this key may not set Host for a private source");
    }
    for setting in ["gzip", "errorPages", "cors"].map(|name| origin.get(name)) {
        if mode == CacheMode::Proxy && setting.is_present() {
            setting.warn(
                "has no effect in proxy mode, which passes requests and responses as they are",
            );
        }
    }
    let cache = policy(&node.get("cache"), mode);
    let authorities = [
        authorities,
        (context.read_certificates)(&origin.get("caFile")),
    ]
    .concat();
    let mut upstream = UpstreamConfig::read(&origin, masters, slaves, authorities);
    upstream.retry_on = retry_conditions(&redirect.get("retryConditions"));
    upstream.connection.connect_to = vpc_endpoint(&redirect.get("vpcEndpointURN"), context);
    upstream.secret_headers = headers.secret_names();
    upstream.redirects = RedirectPolicy {
        follow: redirect.get("mirrorFollowRedirect").is_true(),
        send_referer: !redirect.get("redirectWithoutReferer").is_true(),
        default_lifetime: cache.default_ttl.unwrap_or_default(),
        ..upstream.redirects
    };
    if mode == CacheMode::Proxy {
        upstream.retry_after_policy = RetryAfterPolicy::Ignored;
    }
    Rule {
        id: node.get("id").text().unwrap_or_default(),
        upstream: upstream.into(),
        pass_query: private.is_none()
            && redirect
                .get("passQueryString")
                .flag()
                .unwrap_or(mode == CacheMode::Proxy),
        allow_head: mode == CacheMode::Proxy
            || redirect
                .get("mirrorAllowHttpMethod")
                .texts()
                .contains(&"HEAD".into()),
        keys_on_headers: headers.may_pass_credentials() || !cache.key_headers.is_empty(),
        headers,
        rewrite,
        cache,
        error_pages: origin.get("errorPages").is_true(),

        fingerprint: digest::short_fingerprint(node.raw().map(ToString::to_string)),
        prefix,
        private,
    }
}

fn retry_conditions(list: &JsonNode) -> Vec<RetryCondition> {
    let classes: Vec<_> = list
        .texts()
        .iter()
        .map(|text| text.to_ascii_uppercase())
        .collect();
    let condition = |item: &JsonNode| {
        let code = match item.text()?.to_ascii_uppercase().as_str() {
            "4XX" => return Some(RetryCondition::ClientError),
            "5XX" => return Some(RetryCondition::ServerError),
            text => text
                .parse::<u16>()
                .ok()
                .filter(|code| text.len() == 3 && (400..600).contains(code)),
        };
        match code.map(|code| format!("{}XX", code / 100)) {
            None => item.expected("4XX, 5XX or a status from 400 to 599"),
            Some(class) if classes.contains(&class) => {
                item.expected(&format!("either {class} or codes of that class"))
            }
            Some(_) => {}
        }
        code.map(RetryCondition::Status)
    };
    list.items().iter().filter_map(condition).collect()
}

fn rewrite(redirect: &JsonNode, prefix: &str) -> Rewrite {
    let whole = redirect.get("replaceKeyWith");
    let start = redirect.get("replaceKeyPrefixWith");
    let Some(template) = whole.text().filter(|template| !template.is_empty()) else {
        let replace = |before| Rewrite {
            before,
            skip: prefix.len(),
            after: String::new(),
        };
        return start.text().map(replace).unwrap_or_default();
    };
    if let Some(other) = start.text().filter(|text| !text.is_empty()) {
        whole.error(format!(
            "is {template:?} while replaceKeyPrefixWith is {other:?}; only one may be non-empty. Drop \
             replaceKeyPrefixWith to wrap the whole key, or drop replaceKeyWith to replace the matched prefix"
        ));
    }
    match template.split("${key}").collect::<Vec<_>>()[..] {
        [before, after] => Rewrite {
            before: before.into(),
            skip: 0,
            after: after.into(),
        },
        _ => {
            whole.expected("text that contains ${key} exactly once");
            Rewrite::default()
        }
    }
}

fn policy(cache: &JsonNode, mode: CacheMode) -> CachePolicy {
    let matching = |item: &JsonNode| Some((glob(&item.get("match"))?, item.get("ttl").duration()?));
    let defaults = CachePolicy::of(mode);
    CachePolicy {
        mode,
        default_ttl: cache.get("defaultTtl").duration().or(defaults.default_ttl),
        ttl: cache.get("ttl").duration(),
        overrides: cache
            .get("overrides")
            .items()
            .iter()
            .filter_map(matching)
            .collect(),
        negative_ttl: cache
            .get("negativeTtl")
            .duration()
            .or(defaults.negative_ttl),
        stale_if_error: cache
            .get("staleIfError")
            .duration()
            .unwrap_or(defaults.stale_if_error),
        ignore_query: cache.get("ignoreQuery").is_true(),
        key_headers: parse_headers::names(&cache.get("keyHeaders")),
    }
}

fn glob(node: &JsonNode) -> Option<GlobMatcher> {
    let glob = GlobBuilder::new(&node.text()?)
        .literal_separator(true)
        .build();
    glob.map_err(|error| node.expected(&format!("a glob ({})", error.kind())))
        .ok()
        .map(|glob| glob.compile_matcher())
}

fn vpc_endpoint(urn: &JsonNode, context: &RuleContext) -> Option<String> {
    urn.text().filter(|name| !name.is_empty()).and_then(|name| {
        let endpoint = context.vpc_endpoints.get(&name).cloned();
        if endpoint.is_none() {
            urn.warn(format!(
                "{name:?} is not in vpcEndpoints, so the origin is connected to as usual"
            ));
        }
        endpoint
    })
}
