//! Credentials as the AWS SDKs find them. They follow from the process's environment, so all
//! agencies share them. Nothing is asked until one signs with them.

use std::sync::{Arc, LazyLock, Once};
use std::time::{Duration, SystemTime};

use reqsign_aws_core::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
    ECSCredentialProvider, IMDSv2CredentialProvider, SharedConfig,
};
use reqsign_core::{Context, ProvideCredential};
use tokio::sync::{Notify, watch};

use super::aws_context;
use crate::origin::{Endpoints, Fault, FaultKind};
use crate::telemetry::Throttle;

/// Keys without an expiry may still be replaced in their file.
const REREAD_AFTER: Duration = Duration::from_secs(60);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
const LONGEST_SEARCH: Duration = Duration::from_secs(30);

/// `None` until the first search has ended.
type Found = Option<Result<Arc<Credential>, String>>;

static FOUND: LazyLock<watch::Sender<Found>> = LazyLock::new(watch::Sender::default);
static RENEW: Notify = Notify::const_new();

pub async fn credentials(endpoints: &Arc<Endpoints>) -> Result<Arc<Credential>, Fault> {
    static START: Once = Once::new();
    START.call_once(|| {
        tokio::spawn(keep_fresh(aws_context::new(endpoints.clone())));
    });
    let mut found = FOUND.subscribe();
    loop {
        if let Some(result) = found.borrow_and_update().clone() {
            return result.map_err(|why| {
                Fault::new(FaultKind::Unreachable, format!("no AWS credentials: {why}"))
            });
        }
        let _ = found.changed().await;
    }
}

/// For when a store has called them expired.
pub fn renew_soon() {
    RENEW.notify_one();
}

async fn keep_fresh(context: Context) {
    let complaints = Throttle::new();
    let mut pause_after_failure = SHORTEST_PAUSE;
    let mut current: Option<Arc<Credential>> = None;
    let mut last_step = "";
    loop {
        let searched = tokio::time::timeout(LONGEST_SEARCH, search(&context)).await;
        let pause = match searched.unwrap_or(Err("the search took too long".into())) {
            Ok((step, credential)) => {
                if std::mem::replace(&mut last_step, step) != step {
                    tracing::info!("AWS credentials come from {step}");
                }
                let credential = current.insert(credential.into());
                FOUND.send_replace(Some(Ok(credential.clone())));
                pause_after_failure = SHORTEST_PAUSE;
                half_life(credential).unwrap_or(REREAD_AFTER)
            }
            Err(why) => {
                if current.is_none() {
                    FOUND.send_replace(Some(Err(why)));
                } else if complaints.allows() {
                    tracing::warn!(
                        "cannot renew the AWS credentials, and keeping the old ones: {why}"
                    );
                }
                let pause = pause_after_failure;
                pause_after_failure = (pause * 2).min(LONGEST_PAUSE_AFTER_FAILURE);
                pause
            }
        };
        tokio::time::sleep(SHORTEST_PAUSE).await;
        let _ = tokio::time::timeout(pause.saturating_sub(SHORTEST_PAUSE), RENEW.notified()).await;
    }
}

/// Half of the time that they have left.
fn half_life(credential: &Credential) -> Option<Duration> {
    let left = credential
        .expires_in?
        .as_system_time()
        .duration_since(SystemTime::now());
    Some(left.unwrap_or_default() / 2)
}

/// A step that is set up and fails ends the search: a later one would be another identity.
async fn search(context: &Context) -> Result<(&'static str, Credential), String> {
    let variable = |name| context.env_var(name).filter(|value| !value.is_empty());
    if variable("AWS_ACCESS_KEY_ID").is_some() && variable("AWS_SECRET_ACCESS_KEY").is_none() {
        return Err("AWS_ACCESS_KEY_ID is set, and AWS_SECRET_ACCESS_KEY is not".into());
    }
    let local = DefaultCredentialProvider::builder()
        .no_web_identity()
        .no_ecs()
        .no_imds()
        .build();
    if let Some(found) = step("the environment or a profile", local, context).await? {
        return Ok(found);
    }
    check_profile_names_no_keys(context).await?;
    let web_identity = AssumeRoleWithWebIdentityCredentialProvider::default();
    if let Some(found) = step("a web identity", web_identity, context).await? {
        return Ok(found);
    }
    if let Some(found) = step(
        "the container endpoint",
        ECSCredentialProvider::default(),
        context,
    )
    .await?
    {
        return Ok(found);
    }
    let instance = step(
        "the instance's metadata service",
        IMDSv2CredentialProvider::default(),
        context,
    )
    .await;
    const NOWHERE: &str =
        "none in the environment, a profile, a web identity or a container endpoint";
    instance
        .map_err(|why| format!("{NOWHERE}; {why}"))?
        .ok_or(NOWHERE.into())
}

/// The providers pass over a profile that is broken.
async fn check_profile_names_no_keys(context: &Context) -> Result<(), String> {
    let profile = SharedConfig::new().load(context).await;
    // The cause may quote the file.
    let profile = profile.map_err(|_| "a file of profiles cannot be read")?;
    let name = profile.name();
    if name != "default" && !has_profile(context, name).await {
        return Err(format!("the profile {name:?} does not exist"));
    }
    if profile.get("credential_process").is_some() {
        return Err(format!(
            "the credential_process of profile {name:?} gave no keys"
        ));
    }
    if profile.get("aws_access_key_id").is_some() {
        return Err(format!("profile {name:?} has no aws_secret_access_key"));
    }
    Ok(())
}

async fn has_profile(context: &Context, name: &str) -> bool {
    let places = [
        (
            "AWS_CONFIG_FILE",
            "~/.aws/config",
            format!("[profile {name}]"),
        ),
        (
            "AWS_SHARED_CREDENTIALS_FILE",
            "~/.aws/credentials",
            format!("[{name}]"),
        ),
    ];
    for (variable, usual, heading) in places {
        let path = context.env_var(variable).unwrap_or(usual.into());
        if let Some(path) = context.expand_home_dir(&path)
            && let Ok(text) = context.file_read_as_string(&path).await
            && text
                .lines()
                .any(|line| line.trim_start().starts_with(&heading))
        {
            return true;
        }
    }
    false
}

async fn step(
    name: &'static str,
    provider: impl ProvideCredential<Credential = Credential>,
    context: &Context,
) -> Result<Option<(&'static str, Credential)>, String> {
    let describe = |error: reqsign_core::Error| {
        // Other causes may quote what was read, keys included.
        let fault = std::error::Error::source(&error).and_then(aws_context::fault_in);
        let cause = fault.map(|fault| format!(": {fault}")).unwrap_or_default();
        let message: String = error.to_string().escape_debug().take(300).collect();
        format!("{name}: {message}{cause}")
    };
    let found = provider
        .provide_credential(context)
        .await
        .map_err(describe)?;
    Ok(found.map(|credential| (name, credential)))
}
