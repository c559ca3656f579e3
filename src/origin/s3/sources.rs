//! Where AWS credentials come from, in the order in which AWS's own tools look.
//!
//! The first source that is set decides. If it fails, that is an error, and no other is tried.

use reqsign_aws_core::{
    AssumeRoleWithWebIdentityCredentialProvider as WebIdentity, Credential,
    DefaultCredentialProvider, ECSCredentialProvider, EnvCredentialProvider,
    IMDSv2CredentialProvider, ProcessCredentialProvider, Profile, ProfileCredentialProvider,
};
use reqsign_core::{Context, Error, FileRead, ProvideCredential, Result};

use crate::config::{Bucket, aws};

const AGENT_VARIABLES: [&str; 2] =
    ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"];
/// In one chain of `source_profile`s, which may be a circle.
const MOST_ROLES: usize = 8;

async fn required(
    provider: impl ProvideCredential<Credential = Credential>,
    context: &Context,
    source: &str,
) -> Result<Option<Credential>> {
    let found = provider.provide_credential(context).await?;
    found.map(Some).ok_or_else(|| Error::config_invalid(format!("{source} gives no credentials")))
}

/// None if no source is set, so that requests go unsigned.
pub async fn load(context: &Context, bucket: &Bucket) -> Result<Option<Credential>> {
    let is_set = |name| context.env_var(name).is_some_and(|value| !value.is_empty());
    if bucket.profile.is_none() && is_set("AWS_ACCESS_KEY_ID") {
        let source = "AWS_ACCESS_KEY_ID without AWS_SECRET_ACCESS_KEY";
        return required(EnvCredentialProvider::new(), context, source).await;
    }
    if bucket.profile.is_none() && is_set("AWS_WEB_IDENTITY_TOKEN_FILE") {
        return required(WebIdentity::new(), context, "AWS_WEB_IDENTITY_TOKEN_FILE").await;
    }
    let profile = aws::shared_config(bucket.profile.as_deref()).load(context).await?;
    if let Some(found) = of_profile(context, bucket, &profile, MOST_ROLES).await? {
        return Ok(Some(found));
    }
    if bucket.profile.is_none() && AGENT_VARIABLES.into_iter().any(is_set) {
        return required(ECSCredentialProvider::new(), context, "the container's agent").await;
    }
    if bucket.uses_instance_metadata {
        return required(IMDSv2CredentialProvider::new(), context, "instance metadata").await;
    }
    if bucket.profile.is_some() || is_set("AWS_PROFILE") {
        return Err(Error::config_invalid(format!("the profile {:?} has no keys", profile.name())));
    }
    Ok(None)
}

async fn of_profile(
    context: &Context,
    bucket: &Bucket,
    profile: &Profile,
    roles_left: usize,
) -> Result<Option<Credential>> {
    let (name, has) = (profile.name(), |key| profile.get(key).is_some());
    let source = &format!("the profile {name:?}");
    if let Some((role, file)) = profile.get("role_arn").zip(profile.get("web_identity_token_file"))
    {
        required(WebIdentity::with_config(role.into(), file.into()), context, source).await
    } else if has("role_arn") && profile.get("source_profile") != Some(name) {
        let keys = Box::pin(source_of_role(context, bucket, profile, roles_left)).await?;
        let keys = keys
            .ok_or_else(|| Error::config_invalid(format!("the source of {source} has no keys")))?;
        let context = context.clone().with_file_read(RoleFile::new(profile, &keys));
        required(from_files("role"), &context, source).await
    } else if has("role_arn") || has("sso_session") || has("sso_start_url") {
        required(from_files(name), context, source).await
    } else if has("aws_access_key_id") {
        required(ProfileCredentialProvider::new().with_profile(name), context, source).await
    } else if has("credential_process") {
        required(ProcessCredentialProvider::new().with_profile(name), context, source).await
    } else {
        Ok(None)
    }
}

fn from_files(profile: &str) -> DefaultCredentialProvider {
    let chain = DefaultCredentialProvider::builder().no_env().no_web_identity().no_process();
    chain.no_ecs().no_imds().with_profile(profile).build()
}

async fn source_of_role(
    context: &Context,
    bucket: &Bucket,
    role: &Profile,
    roles_left: usize,
) -> Result<Option<Credential>> {
    match (role.get("source_profile"), role.get("credential_source")) {
        (Some(name), _) if roles_left > 0 => {
            let profile = aws::shared_config(Some(name)).load(context).await?;
            of_profile(context, bucket, &profile, roles_left - 1).await
        }
        (None, Some("Environment")) => {
            EnvCredentialProvider::new().provide_credential(context).await
        }
        (None, Some("EcsContainer")) => {
            ECSCredentialProvider::new().provide_credential(context).await
        }
        (None, Some("Ec2InstanceMetadata")) if bucket.uses_instance_metadata => {
            IMDSv2CredentialProvider::new().provide_credential(context).await
        }
        _ => Err(Error::config_invalid(format!(
            "the profile {:?} needs a source_profile that ends, or a credential_source; Ec2InstanceMetadata also needs s3_instance_metadata",
            role.name()
        ))),
    }
}

/// A role with its source's keys, as a configuration file. The crate assumes roles only from keys in a file.
struct RoleFile(String);

impl RoleFile {
    fn new(role: &Profile, keys: &Credential) -> Self {
        let line = |name: &str, value: Option<&str>| {
            value.map(|value| format!("{name}={value}\n")).unwrap_or_default()
        };
        let own = [
            "role_arn",
            "role_session_name",
            "external_id",
            "duration_seconds",
            "region",
            "mfa_serial",
        ]
        .map(|name| line(name, role.get(name)));
        let keys = [
            line("aws_access_key_id", Some(&keys.access_key_id)),
            line("aws_secret_access_key", Some(&keys.secret_access_key)),
            line("aws_session_token", keys.session_token.as_deref()),
        ];
        Self(format!(
            "[profile role]\nsource_profile=keys\n{}[profile keys]\n{}",
            own.concat(),
            keys.concat()
        ))
    }
}

impl std::fmt::Debug for RoleFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("RoleFile")
    }
}

impl FileRead for RoleFile {
    async fn file_read(&self, _: &str) -> Result<Vec<u8>> {
        Ok(self.0.clone().into_bytes())
    }
}
