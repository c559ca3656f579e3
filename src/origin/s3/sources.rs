//! Where AWS credentials come from, in the order in which AWS's own tools look.
//!
//! The first source that is set decides. If it fails, that is an error, and no other is tried.

use reqsign_aws_core::{
    AssumeRoleWithWebIdentityCredentialProvider as WebIdentity, Credential,
    DefaultCredentialProvider, ECSCredentialProvider, EnvCredentialProvider,
    IMDSv2CredentialProvider, ProcessCredentialProvider, Profile, ProfileCredentialProvider,
};
use reqsign_core::{Context, Error, ProvideCredential, Result};

use crate::config::{Bucket, aws};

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
    if let Some(found) = of_profile(context, &profile).await? {
        return Ok(Some(found));
    }
    let has_agent =
        ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"]
            .into_iter()
            .any(is_set);
    if bucket.profile.is_none() && has_agent {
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

async fn of_profile(context: &Context, profile: &Profile) -> Result<Option<Credential>> {
    let (name, has) = (profile.name(), |key| profile.get(key).is_some());
    let source = &format!("the profile {name:?}");
    if let Some((role, file)) = profile.get("role_arn").zip(profile.get("web_identity_token_file"))
    {
        required(WebIdentity::with_config(role.into(), file.into()), context, source).await
    } else if has("role_arn") || has("sso_session") || has("sso_start_url") {
        let chain = DefaultCredentialProvider::builder().no_env().no_web_identity().no_process();
        required(chain.no_ecs().no_imds().with_profile(name).build(), context, source).await
    } else if has("aws_access_key_id") {
        required(ProfileCredentialProvider::new().with_profile(name), context, source).await
    } else if has("credential_process") {
        required(ProcessCredentialProvider::new().with_profile(name), context, source).await
    } else {
        Ok(None)
    }
}
