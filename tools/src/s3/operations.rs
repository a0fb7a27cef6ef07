//! The operations that are supported. The library answers all others with `NotImplemented`.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, header};
use packmule_agent::api::{ErrorKind, Kind, Properties};
use s3s::{S3, S3Error, S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    Front,
    access::{REGION, text},
    body,
    digests::{Digests, Sums},
    listing,
    multipart::Target,
    place::{self, login},
    read::{self, Wanted, etag, modified, version},
    write::{self, ETAG, Write, is_kept},
};
use crate::volume::Need;

type Answer<T> = S3Result<S3Response<T>>;

const MAX_DELETED: usize = 1000;
/// A completion that takes longer sends spaces meanwhile, so that the client goes on waiting.
const QUICK: Duration = Duration::from_secs(10);

fn answer<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

fn with_checksum<T>(output: T, sums: Sums) -> Answer<T> {
    let header = sums
        .checksum
        .and_then(|(name, value)| Some((HeaderName::try_from(name).ok()?, value.parse().ok()?)));
    Ok(S3Response::with_headers(output, HeaderMap::from_iter(header)))
}

#[async_trait::async_trait]
impl S3 for Front {
    async fn list_buckets(
        &self,
        request: S3Request<ListBucketsInput>,
    ) -> Answer<ListBucketsOutput> {
        let (volume, mut buckets) = (self.volume(&request).await?, Vec::new());
        let prefix = request.input.prefix.as_deref().unwrap_or_default();
        let gather = async {
            let mut entries = volume.list(&"/".into()).await?;
            while let Some(entry) = entries.next().await? {
                let name = str::from_utf8(entry.path.name()).ok();
                if let Some(name) =
                    name.filter(|it| entry.kind == Kind::Folder && it.starts_with(prefix))
                {
                    let (name, creation_date) = (Some(name.into()), Some(modified(&entry)));
                    buckets.push(Bucket { name, creation_date, ..Bucket::default() });
                }
            }
            Ok(())
        };
        gather.await.map_err(|error| place::refusal(volume.scope().censor(error)))?;
        let name = Some(login(&request)?.name.clone());
        let owner = Some(Owner { display_name: name.clone(), id: name });
        answer(ListBucketsOutput { buckets: Some(buckets), owner, ..Default::default() })
    }

    async fn create_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> Answer<CreateBucketOutput> {
        let bucket = place::Bucket::named(self.volume(&request).await?, &request.input.bucket)?;
        match bucket.find(&bucket.path).await? {
            // Many clients make their bucket before every upload.
            Some(entry) if entry.kind == Kind::Folder => {}
            Some(_) => return Err(s3_error!(BucketAlreadyExists, "a file has that name")),
            None => match bucket.volume.make_folder(&bucket.path, None).await {
                Err(error) if error.kind != ErrorKind::Exists => return Err(bucket.failure(error)),
                _ => {}
            },
        }
        answer(CreateBucketOutput::default())
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
        self.bucket(&request, &request.input.bucket).await?;
        answer(HeadBucketOutput { bucket_region: Some(REGION.into()), ..Default::default() })
    }

    async fn get_bucket_location(
        &self,
        request: S3Request<GetBucketLocationInput>,
    ) -> Answer<GetBucketLocationOutput> {
        self.bucket(&request, &request.input.bucket).await?;
        answer(GetBucketLocationOutput::default())
    }

    /// Told that it is on, clients would try to delete versions one by one.
    async fn get_bucket_versioning(
        &self,
        request: S3Request<GetBucketVersioningInput>,
    ) -> Answer<GetBucketVersioningOutput> {
        self.bucket(&request, &request.input.bucket).await?;
        answer(GetBucketVersioningOutput::default())
    }

    async fn delete_bucket(
        &self,
        request: S3Request<DeleteBucketInput>,
    ) -> Answer<DeleteBucketOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        bucket.resolve(&bucket.path, Need::Write)?;
        match self.writes.remove_vacant(&bucket, &bucket.path).await? {
            true => answer(DeleteBucketOutput::default()),
            false => Err(s3_error!(BucketNotEmpty)),
        }
    }

    async fn list_objects(
        &self,
        request: S3Request<ListObjectsInput>,
    ) -> Answer<ListObjectsOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        answer(listing::first_kind(&bucket, request.input).await?)
    }

    async fn list_objects_v2(
        &self,
        request: S3Request<ListObjectsV2Input>,
    ) -> Answer<ListObjectsV2Output> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        answer(listing::second_kind(&bucket, request.input).await?)
    }

    async fn list_object_versions(
        &self,
        request: S3Request<ListObjectVersionsInput>,
    ) -> Answer<ListObjectVersionsOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        answer(listing::versions(&bucket, request.input).await?)
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
        let HeadObjectInput { bucket, key, version_id, range, part_number, .. } = &request.input;
        let wanted = Wanted {
            bucket,
            key,
            version: version_id.as_deref(),
            range: *range,
            part: *part_number,
        };
        Ok(self.describe(&request, wanted).await?.0.map_output(|()| HeadObjectOutput::default()))
    }

    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
        let GetObjectInput { bucket, key, version_id, range, part_number, .. } = &request.input;
        let wanted = Wanted {
            bucket,
            key,
            version: version_id.as_deref(),
            range: *range,
            part: *part_number,
        };
        let (head, bucket, entry, range) = self.describe(&request, wanted).await?;
        let body = Some(read::body(bucket.content(&entry, range).await?));
        Ok(head.map_output(|()| GetObjectOutput { body, ..Default::default() }))
    }

    /// The AWS command line asks before it copies in parts.
    async fn get_object_tagging(
        &self,
        request: S3Request<GetObjectTaggingInput>,
    ) -> Answer<GetObjectTaggingOutput> {
        let GetObjectTaggingInput { bucket, key, version_id, .. } = &request.input;
        self.bucket(&request, bucket).await?.existing(key, version_id.as_deref()).await?;
        answer(GetObjectTaggingOutput::default())
    }

    async fn put_object(&self, mut request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        let sent = request.input.body.take();
        let pieces = body::pieces(&request, sent, request.input.content_length);
        let (properties, digests) = (write::properties(&request.headers)?, Digests::of(&request));
        let write =
            Write { bucket, key: request.input.key, headers: request.headers, properties, digests };
        let (entry, sums) = self.writes.store(write, pieces).await?;
        with_checksum(
            PutObjectOutput {
                e_tag: Some(etag(&entry)),
                version_id: version(&entry),
                ..Default::default()
            },
            sums,
        )
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        let (from, source) = bucket.source(&request, &request.input.copy_source).await?;
        let mut properties = write::properties(&request.headers)?;
        if text(&request.headers, "x-amz-metadata-directive") != Some(MetadataDirective::REPLACE) {
            properties = Properties::default();
            let kept = source.properties.iter().filter(|(name, _)| is_kept(name));
            kept.for_each(|(name, text)| properties.set(name, text));
        }
        let write = Write {
            bucket,
            key: request.input.key,
            headers: request.headers,
            properties,
            digests: Digests::md5(),
        };
        let (entry, _) =
            self.writes.store(write, from.content(&source, 0..source.size).await?).await?;
        let result = CopyObjectResult {
            e_tag: Some(etag(&entry)),
            last_modified: Some(modified(&entry)),
            ..Default::default()
        };
        answer(CopyObjectOutput {
            copy_object_result: Some(result),
            copy_source_version_id: version(&source),
            version_id: version(&entry),
            ..Default::default()
        })
    }

    async fn delete_object(
        &self,
        request: S3Request<DeleteObjectInput>,
    ) -> Answer<DeleteObjectOutput> {
        let DeleteObjectInput { bucket, key, version_id, .. } = &request.input;
        let bucket = self.bucket(&request, bucket).await?;
        self.writes.delete(&bucket, key, version_id.as_deref(), &request.headers).await?;
        answer(DeleteObjectOutput::default())
    }

    async fn delete_objects(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> Answer<DeleteObjectsOutput> {
        let bucket = self.bucket(&request, &request.input.bucket).await?;
        let (Delete { mut objects, quiet }, mut outcome) =
            (request.input.delete, DeleteObjectsOutput::default());
        if objects.len() > MAX_DELETED {
            return Err(s3_error!(MalformedXML, "one request deletes at most {MAX_DELETED} keys"));
        }
        // A folder can go only after what is in it.
        objects.sort_by(|one, other| other.key.cmp(&one.key));
        for ObjectIdentifier { key, version_id, e_tag, size, last_modified_time } in objects {
            let condition = e_tag.map(|tag| tag.to_http_header()).transpose();
            let done = match (condition, size, last_modified_time) {
                (Ok(tag), None, None) => {
                    let headers = HeaderMap::from_iter(tag.map(|tag| (header::IF_MATCH, tag)));
                    self.writes.delete(&bucket, &key, version_id.as_deref(), &headers).await
                }
                _ => Err(s3_error!(InvalidArgument, "only a valid ETag can be a condition")),
            };
            let key = Some(key);
            match done {
                Ok(()) if quiet == Some(true) => {}
                Ok(()) => outcome
                    .deleted
                    .get_or_insert_default()
                    .push(DeletedObject { key, ..Default::default() }),
                Err(error) => {
                    let (code, message) =
                        (Some(error.code().as_str().into()), error.message().map(Into::into));
                    outcome.errors.get_or_insert_default().push(Error {
                        code,
                        key,
                        message,
                        version_id,
                    });
                }
            }
        }
        answer(outcome)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Answer<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket: name, key, .. } = &request.input;
        let bucket = self.bucket(&request, name).await?;
        bucket.resolve(&bucket.path_of(key)?, Need::Write)?;
        let target = Target::new(login(&request)?, name, key);
        let upload_id =
            Some(self.uploads.begin(target, write::properties(&request.headers)?).await?);
        answer(CreateMultipartUploadOutput {
            bucket: Some(name.clone()),
            key: Some(key.clone()),
            upload_id,
            ..Default::default()
        })
    }

    async fn upload_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> Answer<UploadPartOutput> {
        let sent = request.input.body.take();
        let pieces = body::pieces(&request, sent, request.input.content_length);
        let UploadPartInput { bucket, key, upload_id, part_number, content_length, .. } =
            &request.input;
        let upload = self.uploads.find(upload_id, &Target::new(login(&request)?, bucket, key))?;
        let len = content_length
            .and_then(|len| len.try_into().ok())
            .ok_or_else(|| s3_error!(MissingContentLength))?;
        let bucket = self.bucket(&request, bucket).await?;
        let part = self
            .uploads
            .add_part((&bucket, upload), (*part_number, len), Digests::of(&request), pieces)
            .await?;
        with_checksum(
            UploadPartOutput { e_tag: Some(ETag::Strong(part.etag())), ..Default::default() },
            part.sums,
        )
    }

    async fn upload_part_copy(
        &self,
        request: S3Request<UploadPartCopyInput>,
    ) -> Answer<UploadPartCopyOutput> {
        let UploadPartCopyInput {
            bucket,
            key,
            upload_id,
            part_number,
            copy_source,
            copy_source_range,
            ..
        } = &request.input;
        let upload = self.uploads.find(upload_id, &Target::new(login(&request)?, bucket, key))?;
        let bucket = self.bucket(&request, bucket).await?;
        let (from, source) = bucket.source(&request, copy_source).await?;
        let range = match copy_source_range {
            Some(range) => {
                Range::parse(range).map_err(|_| s3_error!(InvalidArgument))?.check(source.size)?
            }
            None => 0..source.size,
        };
        let (len, pieces) = (range.end - range.start, from.content(&source, range).await?);
        let part = self
            .uploads
            .add_part((&bucket, upload), (*part_number, len), Digests::md5(), pieces)
            .await?;
        let (e_tag, last_modified) = (Some(ETag::Strong(part.etag())), Some(part.time.into()));
        let result = CopyPartResult { e_tag, last_modified, ..Default::default() };
        answer(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Answer<CompleteMultipartUploadOutput> {
        let CompleteMultipartUploadInput { bucket: name, key, upload_id, multipart_upload, .. } =
            &request.input;
        let upload = self.uploads.find(upload_id, &Target::new(login(&request)?, name, key))?;
        let (bucket, mut properties) =
            (self.bucket(&request, name).await?, upload.properties.clone());
        let (tag, content) = upload.assemble(
            multipart_upload.as_ref().and_then(|it| it.parts.as_deref()).unwrap_or_default(),
        )?;
        properties.set(ETAG, tag);
        // A checksum of the parts' checksums adds nothing, since each part was checked as it came.
        let is_whole =
            text(&request.headers, "x-amz-checksum-type") == Some(ChecksumType::FULL_OBJECT);
        let digests =
            if is_whole { Digests::checksum(&request.headers) } else { Digests::default() };
        let write = Write {
            bucket,
            key: key.clone(),
            headers: request.headers.clone(),
            properties,
            digests,
        };
        let (writes, uploads, id) = (self.writes.clone(), self.uploads.clone(), upload_id.clone());
        let (bucket, key) = (Some(name.clone()), Some(key.clone()));
        let mut storing = tokio::spawn(async move {
            let (entry, _) = writes.store(write, content).await?;
            uploads.end(&id);
            let (e_tag, version_id) = (Some(etag(&entry)), version(&entry));
            Ok(CompleteMultipartUploadOutput {
                bucket,
                key,
                e_tag,
                version_id,
                ..Default::default()
            })
        });
        answer(match tokio::time::timeout(QUICK, &mut storing).await {
            Ok(done) => done.map_err(S3Error::internal_error)??,
            Err(_) => {
                let rest = async move { storing.await.map_err(S3Error::internal_error)? };
                CompleteMultipartUploadOutput { future: Some(Box::pin(rest)), ..Default::default() }
            }
        })
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Answer<AbortMultipartUploadOutput> {
        let AbortMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
        self.uploads.find(upload_id, &Target::new(login(&request)?, bucket, key))?;
        self.uploads.end(upload_id);
        answer(AbortMultipartUploadOutput::default())
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
        let upload = self.uploads.find(
            &request.input.upload_id,
            &Target::new(login(&request)?, &request.input.bucket, &request.input.key),
        )?;
        answer(listing::parts(&upload, request.input)?)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Answer<ListMultipartUploadsOutput> {
        self.bucket(&request, &request.input.bucket).await?;
        let open = self.uploads.list(&Target::new(login(&request)?, &request.input.bucket, ""));
        answer(listing::uploads(open, request.input)?)
    }
}
