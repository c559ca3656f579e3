//! The tags and permissions that a patched object in S3 takes over from the version that it replaces.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::client::OriginClient;
use super::error::UploadError;
use crate::policy::sigv4::encode;

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Document {
    tag_set: List,
    owner: Grantee,
    access_control_list: List,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct List {
    tag: Vec<Tag>,
    grant: Vec<Grant>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Tag {
    key: String,
    value: String,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Grant {
    grantee: Grantee,
    permission: String,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "UPPERCASE", default)]
struct Grantee {
    id: Option<String>,
    uri: Option<String>,
}

/// Empty where the provider has no such thing, or does not show it.
async fn read<T: DeserializeOwned + Default>(
    client: &OriginClient,
    query: &str,
) -> Result<T, UploadError> {
    match client.sub_resource(query).await.map_err(UploadError::from) {
        Ok(document) => Ok(quick_xml::de::from_reader(&*document).unwrap_or_default()),
        Err(error) if error.may_pass() => Err(error),
        Err(_) => Ok(T::default()),
    }
}

pub async fn headers(client: &OriginClient) -> Result<HeaderMap, UploadError> {
    let mut lines = Vec::new();
    let tags = read::<Document>(client, "?tagging").await?.tag_set.tag;
    if !tags.is_empty() {
        let pairs: Vec<_> =
            tags.iter().map(|tag| format!("{}={}", encode(&tag.key), encode(&tag.value))).collect();
        lines.push(("x-amz-tagging".to_owned(), pairs.join("&")));
    }
    let Document { owner, access_control_list: List { grant: grants, .. }, .. } =
        read(client, "?acl").await?;
    // A bucket that has turned ACLs off refuses even one that names only the owner.
    if grants.iter().any(|grant| grant.grantee != owner) {
        for permission in ["READ", "READ_ACP", "WRITE", "WRITE_ACP", "FULL_CONTROL"] {
            let holders = grants.iter().filter(|grant| grant.permission == permission);
            let name = |Grant { grantee: Grantee { id, uri }, .. }: &Grant| {
                id.as_ref()
                    .map(|id| format!("id=\"{id}\""))
                    .or(uri.as_ref().map(|uri| format!("uri=\"{uri}\"")))
            };
            let holders = holders.filter_map(name).collect::<Vec<_>>().join(", ");
            lines.push((
                format!("x-amz-grant-{}", permission.to_lowercase().replace('_', "-")),
                holders,
            ));
        }
    }
    let own = |(name, value): (String, String)| {
        let mut value = HeaderValue::try_from(value).ok().filter(|value| !value.is_empty())?;
        value.set_sensitive(true);
        Some((name.parse::<HeaderName>().ok()?, value))
    };
    Ok(lines.into_iter().filter_map(own).collect())
}
