//! The keys under a prefix of an S3 bucket.

use http::{HeaderMap, Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::walker::{Facts, Member, Walker, refusal};
use crate::cache::{Located, Problem};
use crate::config::split_url;
use crate::origin::{ErrorDocument, OriginRequest};
use crate::policy::sigv4::{canonical_query, encode};
use crate::policy::xml::Node;

pub async fn walk(walker: &mut Walker<'_>, root: &Located) -> Result<(), Problem> {
    let has_slash = root.target.path().ends_with('/');
    let folder = walker.below(root, if has_slash { "" } else { "/" })?;
    let url = folder.url();
    let (bucket, path) = split_url(&url);
    let prefix = percent_decode_str(path.get(1..).unwrap_or_default()).decode_utf8_lossy();
    let mut token = None;
    loop {
        let fixed = [("list-type", "2"), ("encoding-type", "url"), ("prefix", &prefix)]
            .map(|(name, value)| (name.to_owned(), value.to_owned()));
        let query = canonical_query(fixed.iter().chain(&token));
        let request =
            OriginRequest::new(Method::GET, format!("s3://{bucket}?{query}"), HeaderMap::new());
        let reply = root
            .origin
            .relay_to_s3(&request, None)
            .await?
            .map_err(|refusal| refusal.error.failure(refusal.status))?;
        let (status, document) = (reply.status, reply.body.small().await?);
        if status != StatusCode::OK {
            return Err(ErrorDocument::parse(&document).failure(status).into());
        }
        walker.count_page(0)?;
        let page = Node::parse(&String::from_utf8_lossy(&document))
            .ok_or_else(|| refusal(root, "the bucket's listing is not XML"))?;
        for object in page.all("Contents") {
            add(walker, &folder, &prefix, object, page.text_of("EncodingType") == Some("url"))?;
        }
        let next = page
            .text_of("NextContinuationToken")
            .filter(|_| page.text_of("IsTruncated") == Some("true"));
        token = next.map(|next| ("continuation-token".to_owned(), next.to_owned()));
        if token.is_none() {
            break;
        }
    }
    match (walker.is_empty(), has_slash) {
        (true, false) => return walker.add_lone_file(root.clone()),
        (true, true) => return Err(Problem::new(StatusCode::NOT_FOUND, "no key has that prefix")),
        (false, _) => walker.plan.roots.push(folder.target.path().to_owned()),
    }
    Ok(())
}

fn add(
    walker: &mut Walker,
    folder: &Located,
    prefix: &str,
    object: &Node,
    is_encoded: bool,
) -> Result<(), Problem> {
    let key = object.child("Key").map_or("", |key| &key.content.text);
    let key = if is_encoded {
        percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned()
    } else {
        key.to_owned()
    };
    let Some(name) = key.strip_prefix(prefix).map(|rest| encode(rest).replace("%2F", "/")) else {
        return Ok(());
    };
    let modified =
        object.text_of("LastModified").and_then(|time| humantime::parse_rfc3339(time).ok());
    // A key with a .. segment, or in another namespace, cannot be read through this one.
    let member = walker.below(folder, &name).ok().filter(|member| {
        std::sync::Arc::ptr_eq(&member.origin, &folder.origin)
            && member.target.path().len() > folder.origin.namespace.prefix.len() + 1
    });
    let length = object.text_of("Size").and_then(|size| size.parse().ok());
    let facts = Facts {
        length,
        etag: object.text_of("ETag").map(str::to_owned),
        modified: modified
            .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok())
            .map(|since| since.as_secs()),
        is_left_out: member.is_none(),
    };
    match member {
        Some(member) if walker.list(&name, facts.clone())? => {
            walker.add(Member::new(member, length))
        }
        Some(_) => Ok(()),
        None => walker.list(&name, facts).map(drop),
    }
}
