//! Listings of objects, versions, uploads and parts, a page at a time.

use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use packmule_agent::api::{Entry, Kind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::{S3Result, dto::*, s3_error};

use super::{
    multipart::Upload,
    place::{Bucket, is_absence},
    read::{etag, modified, time, version},
    walk::{Listed, Walk},
};
use crate::volume::Need;

const MAX_KEYS: usize = 1000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

fn limit(asked: Option<i32>) -> S3Result<usize> {
    let asked = asked.map(usize::try_from).transpose();
    Ok(asked
        .map_err(|_| s3_error!(InvalidArgument, "a limit cannot be negative"))?
        .map_or(MAX_KEYS, |it| it.min(MAX_KEYS)))
}

/// XML cannot hold every character, so a client may ask for keys as in a URL.
#[derive(Clone, Copy)]
struct Encoding(bool);

impl Encoding {
    fn of(self, text: &str) -> String {
        if self.0 { utf8_percent_encode(text, ESCAPED).to_string() } else { text.into() }
    }

    fn maybe(self, text: Option<impl AsRef<str>>) -> Option<String> {
        text.map(|text| self.of(text.as_ref()))
    }
}

#[derive(Default)]
struct Page {
    objects: Vec<Object>,
    prefixes: Vec<CommonPrefix>,
    /// The last key, if more follow.
    next: Option<String>,
}

async fn page(mut walk: Walk<'_>, limit: usize, encoding: Encoding) -> S3Result<Page> {
    let (mut page, mut last) = (Page::default(), None);
    while let Some(listed) = walk.next().await? {
        if page.objects.len() + page.prefixes.len() == limit {
            return Ok(Page { next: last, ..page });
        }
        let key = Some(encoding.of(last.insert(listed.key().to_owned())));
        match listed {
            Listed::Prefix(_) => page.prefixes.push(CommonPrefix { prefix: key }),
            Listed::Object(_, entry) => page.objects.push(Object {
                key,
                e_tag: Some(etag(&entry)),
                last_modified: Some(modified(&entry)),
                size: Some(entry.size as i64),
                storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
                ..Object::default()
            }),
        }
    }
    Ok(page)
}

pub(super) async fn first_kind(
    bucket: &Bucket,
    asked: ListObjectsInput,
) -> S3Result<ListObjectsOutput> {
    let (limit, encoding) = (limit(asked.max_keys)?, Encoding(asked.encoding_type.is_some()));
    let filter = (asked.prefix.as_deref(), asked.delimiter.as_deref());
    let page =
        page(Walk::new(bucket, filter, asked.marker.as_deref(), limit).await?, limit, encoding)
            .await?;
    Ok(ListObjectsOutput {
        name: Some(asked.bucket),
        // Clients do not decode this one in this kind of listing.
        prefix: Some(asked.prefix.unwrap_or_default()),
        marker: Some(encoding.of(&asked.marker.unwrap_or_default())),
        delimiter: encoding.maybe(asked.delimiter),
        max_keys: Some(limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: encoding.maybe(page.next),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: asked.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn second_kind(
    bucket: &Bucket,
    asked: ListObjectsV2Input,
) -> S3Result<ListObjectsV2Output> {
    let (limit, encoding) = (limit(asked.max_keys)?, Encoding(asked.encoding_type.is_some()));
    let decode = |token: &String| {
        let key =
            BASE64URL_NOPAD.decode(token.as_bytes()).ok().and_then(|it| String::from_utf8(it).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "that continuation token was not given here"))
    };
    let after =
        asked.continuation_token.as_ref().map(decode).transpose()?.max(asked.start_after.clone());
    let filter = (asked.prefix.as_deref(), asked.delimiter.as_deref());
    let page =
        page(Walk::new(bucket, filter, after.as_deref(), limit).await?, limit, encoding).await?;
    Ok(ListObjectsV2Output {
        name: Some(asked.bucket),
        prefix: Some(encoding.of(&asked.prefix.unwrap_or_default())),
        start_after: encoding.maybe(asked.start_after),
        delimiter: encoding.maybe(asked.delimiter),
        max_keys: Some(limit as i32),
        key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
        is_truncated: Some(page.next.is_some()),
        continuation_token: asked.continuation_token,
        next_continuation_token: page.next.map(|key| BASE64URL_NOPAD.encode(key.as_bytes())),
        contents: Some(page.objects),
        common_prefixes: Some(page.prefixes),
        encoding_type: asked.encoding_type,
        ..Default::default()
    })
}

/// Those of the files that exist now. A login is shown nothing that was deleted.
pub(super) async fn versions(
    bucket: &Bucket,
    asked: ListObjectVersionsInput,
) -> S3Result<ListObjectVersionsOutput> {
    let (limit, encoding) = (limit(asked.max_keys)?, Encoding(asked.encoding_type.is_some()));
    let (filter, after) =
        ((asked.prefix.as_deref(), asked.delimiter.as_deref()), asked.key_marker.as_deref());
    let mut walk = Walk::new(bucket, filter, after, limit).await?;
    // Each has its key as it is, and no version if it is a prefix.
    let mut rows = Vec::<(String, Option<ObjectVersion>)>::new();
    if let Some((key, id)) =
        after.zip(asked.version_id_marker.as_deref().filter(|id| !id.is_empty()))
        && let Some(entry) = bucket.object(key, None).await?
    {
        let rest = versions_of(bucket, &entry, Some(id), limit + 1).await?;
        rows.extend(rest.into_iter().map(|it| (key.into(), Some(it))));
    }
    while rows.len() <= limit {
        match walk.next().await? {
            Some(Listed::Prefix(key)) => rows.push((key, None)),
            Some(Listed::Object(key, entry)) => {
                let all = versions_of(bucket, &entry, None, limit + 1 - rows.len()).await?;
                rows.extend(all.into_iter().map(|it| (key.clone(), Some(it))));
            }
            None => break,
        }
    }
    let has_more = rows.len() > limit;
    rows.truncate(limit);
    let last = rows.last().filter(|_| has_more);
    let mut page = ListObjectVersionsOutput {
        name: Some(asked.bucket),
        prefix: Some(encoding.of(&asked.prefix.clone().unwrap_or_default())),
        delimiter: encoding.maybe(asked.delimiter.as_ref()),
        key_marker: encoding.maybe(after),
        version_id_marker: asked.version_id_marker,
        max_keys: Some(limit as i32),
        is_truncated: Some(last.is_some()),
        next_key_marker: encoding.maybe(last.map(|(key, _)| key)),
        next_version_id_marker: last.and_then(|(_, it)| it.as_ref()?.version_id.clone()),
        encoding_type: asked.encoding_type,
        ..Default::default()
    };
    for (key, row) in rows {
        let key = Some(encoding.of(&key));
        match row {
            Some(row) => page.versions.get_or_insert_default().push(ObjectVersion { key, ..row }),
            None => page.common_prefixes.get_or_insert_default().push(CommonPrefix { prefix: key }),
        }
    }
    Ok(page)
}

/// Up to `limit` of them, the newest first.
async fn versions_of(
    bucket: &Bucket,
    latest: &Entry,
    mut after: Option<&str>,
    limit: usize,
) -> S3Result<Vec<ObjectVersion>> {
    let row = |entry: &Entry, last_modified| ObjectVersion {
        e_tag: Some(etag(entry)),
        is_latest: Some(entry.version == latest.version),
        last_modified: Some(last_modified),
        size: Some(entry.size as i64),
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        version_id: Some(version(entry).unwrap_or("null".into())),
        ..ObjectVersion::default()
    };
    if latest.kind == Kind::Folder {
        return Ok(Vec::from_iter(after.is_none().then(|| row(latest, modified(latest)))));
    }
    let (path, mut rows) = (bucket.resolve(&latest.path, Need::Read)?, Vec::new());
    let gather = async {
        let mut all = bucket.volume.client().versions(&path).await?;
        while let Some(it) = all.next().await?.filter(|_| rows.len() < limit) {
            let mut select = packmule_agent::api::Select::from(&latest.path);
            let id = select.version.insert(it.version.to_string());
            if after.is_some() {
                after.take_if(|after| after == id);
                continue;
            }
            match bucket.volume.entry(select).await {
                Err(error) if is_absence(&error) => {}
                entry => rows.push(row(&entry?, time(it.time_ms / 1000))),
            }
        }
        Ok(())
    };
    match gather.await {
        Err(error) if !is_absence(&error) => Err(bucket.failure(error)),
        _ => Ok(rows),
    }
}

pub(super) fn parts(upload: &Upload, asked: ListPartsInput) -> S3Result<ListPartsOutput> {
    let (limit, after) = (limit(asked.max_parts)?, asked.part_number_marker);
    let mut rest = upload.parts().into_iter().filter(|(number, _)| Some(*number) > after);
    let parts = Vec::from_iter(rest.by_ref().take(limit).map(|(number, part)| Part {
        e_tag: Some(ETag::Strong(part.etag())),
        last_modified: Some(part.time.into()),
        part_number: Some(number),
        size: Some((part.range.end - part.range.start) as i64),
        ..Part::default()
    }));
    Ok(ListPartsOutput {
        bucket: Some(asked.bucket),
        key: Some(asked.key),
        upload_id: Some(asked.upload_id),
        max_parts: Some(limit as i32),
        is_truncated: Some(rest.next().is_some()),
        part_number_marker: after,
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        parts: Some(parts),
        ..Default::default()
    })
}

/// `open` is in order. No delimiter groups them.
pub(super) fn uploads(
    open: Vec<(String, Arc<Upload>)>,
    asked: ListMultipartUploadsInput,
) -> S3Result<ListMultipartUploadsOutput> {
    let (limit, prefix) = (limit(asked.max_uploads)?, asked.prefix.unwrap_or_default());
    // Every id comes before that character.
    let after =
        (asked.key_marker.unwrap_or_default(), asked.upload_id_marker.unwrap_or("~".into()));
    let mut rest = open.into_iter().filter(|(id, upload)| {
        upload.target.key.starts_with(&prefix) && (&upload.target.key, id) > (&after.0, &after.1)
    });
    let uploads = Vec::from_iter(rest.by_ref().take(limit).map(|(id, upload)| MultipartUpload {
        initiated: Some(upload.began.into()),
        key: Some(upload.target.key.clone()),
        upload_id: Some(id),
        ..Default::default()
    }));
    let last = rest.next().and(uploads.last());
    Ok(ListMultipartUploadsOutput {
        bucket: Some(asked.bucket),
        max_uploads: Some(limit as i32),
        is_truncated: Some(last.is_some()),
        next_key_marker: last.and_then(|it| it.key.clone()),
        next_upload_id_marker: last.and_then(|it| it.upload_id.clone()),
        uploads: Some(uploads),
        ..Default::default()
    })
}
