"""The S3 front as boto3 sees it. `objects.rs` starts the agent, and sets the variables."""

import base64
import datetime
import hashlib
import io
import os
import random
import subprocess
import unittest
import urllib.error
import urllib.parse
import urllib.request
import zlib
from concurrent.futures import ThreadPoolExecutor

import boto3
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20


def client(version="s3v4", **keys):
    config = Config(signature_version=version, retries={"total_max_attempts": 1})
    return boto3.client("s3", config=config, **keys)


def packmule(*words, content=b""):
    command = [os.environ["PACKMULE_BINARY"], *words]
    return subprocess.run(command, input=content, check=True, capture_output=True).stdout


def fetch(url, **request):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, **request)) as reply:
            return reply.status, reply.headers, reply.read()
    except urllib.error.HTTPError as error:
        return error.code, error.headers, error.read()


s3 = client()


class Front(unittest.TestCase):
    def setUp(self):
        self.bucket = self.id().split(".test_")[1].replace("_", "-")[:40].strip("-")
        self.folder = f"/data/{self.bucket}"
        s3.create_bucket(Bucket=self.bucket)

    def call(self, operation, key=None, by=s3, **more):
        return getattr(by, operation)(Bucket=self.bucket, **({"Key": key} if key else {}), **more)

    def put(self, key, body=b"", **more):
        return self.call("put_object", key, Body=body, **more)

    def get(self, key, **more):
        return self.call("get_object", key, **more)["Body"].read()

    def refused(self, code, operation, key=None, **more):
        with self.assertRaises(ClientError) as caught:
            self.call(operation, key, **more)
        self.assertEqual(caught.exception.response["Error"]["Code"], code)

    def listed(self, operation="list_objects_v2", size=1000, **more):
        pages = s3.get_paginator(operation).paginate(
            Bucket=self.bucket, PaginationConfig={"PageSize": size}, **more
        )
        keys = []
        for page in pages:
            own = [it["Key"] for it in page.get("Contents", page.get("Versions", []))]
            self.assertEqual(own, sorted(own))
            keys += sorted(own + [it["Prefix"] for it in page.get("CommonPrefixes", [])])
        return keys

    def test_objects_keep_their_headers_and_are_files_of_the_tree(self):
        body, key = os.urandom(3 * MIB), "día 1/a+b c%.bin"
        said = {"ContentType": "text/csv", "CacheControl": "max-age=5", "Metadata": {"site": "7"}}
        tag = self.put(key, body, **said)["ETag"]
        self.assertEqual(tag, f'"{hashlib.md5(body).hexdigest()}"')
        self.assertEqual(packmule("get", f"{self.folder}/{key}", "-"), body)
        packmule("mv", f"{self.folder}/{key}", f"{self.folder}/moved")
        head = self.call("head_object", "moved")
        self.assertEqual({name: head[name] for name in said}, said)
        self.assertEqual((head["ETag"], head["ContentLength"]), (tag, len(body)))
        self.put("moved", body, Metadata={"site": "8"})
        self.assertEqual(self.call("head_object", "moved")["Metadata"], {"site": "8"})
        packmule("put", "-", f"{self.folder}/moved", content=b"other")
        head = self.call("head_object", "moved")
        self.assertEqual((head["Metadata"], head["ETag"][-3:]), ({}, '-1"'))
        self.refused("NoSuchKey", "get_object", key)

    def test_ranges_and_conditions(self):
        tag = self.put("k", b"0123456789")["ETag"]
        for asked, part in [("2-4", b"234"), ("7-", b"789"), ("-2", b"89"), ("8-99", b"89")]:
            self.assertEqual(self.get("k", Range=f"bytes={asked}"), part)
        self.refused("InvalidRange", "get_object", "k", Range="bytes=10-")
        written = self.call("head_object", "k")["LastModified"]
        self.refused("304", "get_object", "k", IfNoneMatch=tag)
        self.refused("304", "head_object", "k", IfModifiedSince=written)
        before = written - datetime.timedelta(hours=1)
        self.refused("PreconditionFailed", "get_object", "k", IfUnmodifiedSince=before)
        self.refused("PreconditionFailed", "put_object", "k", IfMatch='"0"')
        self.refused("PreconditionFailed", "delete_object", "k", IfMatch='"0"')
        self.put("k", b"next", IfMatch=tag)
        self.assertEqual(self.listed(), ["k"])

        def claim(nth):
            try:
                return bool(self.put("lock", b"%d" % nth, IfNoneMatch="*"))
            except ClientError:
                return False

        won = list(ThreadPoolExecutor(8).map(claim, range(8)))
        self.assertEqual((sum(won), self.get("lock")), (1, b"%d" % won.index(True)))

    def test_content_that_fails_its_digest_is_not_stored(self):
        for algorithm in ["CRC32", "SHA1", "SHA256"]:
            sent = self.put("k", b"kept", ChecksumAlgorithm=algorithm)[f"Checksum{algorithm}"]
            got = self.call("get_object", "k", ChecksumMode="ENABLED")
            self.assertEqual((got[f"Checksum{algorithm}"], got["Body"].read()), (sent, b"kept"))
        for wrong in [{"ChecksumCRC32": "AAAAAA=="}, {"ContentMD5": "A" * 22 + "=="}]:
            self.refused("BadDigest", "put_object", "k", Body=os.urandom(9 * MIB), **wrong)
        self.assertEqual(self.get("k"), b"kept")

    def test_listings_agree_with_a_sorted_list(self):
        chance = random.Random(1)
        folders = ["a/", "a-b/", "a.b/", "é/", "a b/", ""]
        keys = {
            "".join(chance.choices(folders, k=3)) + chance.choice(["a!", "a0", "b-c", "z", "\x01"])
            for _ in range(60)
        } | {"empty/", "a/empty/"}
        for key in [*keys, "gone/deep/file"]:
            self.put(key)
        self.call("delete_object", "gone/deep/file")
        for _ in range(30):
            prefix = chance.choice([*folders, "a", "a/a", "a/empty/", "none/", "/", "../"])
            mark, after = chance.choice(["", "/", "-"]), chance.choice(["", *sorted(keys)[::9]])
            expected = set()
            for key in (key for key in keys if key.startswith(prefix)):
                at = key.find(mark, len(prefix)) if mark else -1
                expected.add(key if at < 0 else key[: at + 1])
            expected = sorted(key for key in expected if key > after)
            asked = {"Prefix": prefix, "Delimiter": mark, "size": chance.choice([2, 7, 1000])}
            self.assertEqual(self.listed(StartAfter=after, **asked), expected, (asked, after))
            self.assertEqual(self.listed("list_objects", Marker=after, **asked), expected)
        self.refused("BucketNotEmpty", "delete_bucket")
        every = [{"Key": key} for key in keys | {"none"}]
        self.assertNotIn(
            "Errors", self.call("delete_objects", Delete={"Objects": every, "Quiet": True})
        )
        self.assertEqual(self.listed(), [])
        self.put("gone", b"a file where a folder was")
        self.call("delete_object", "gone")
        self.call("delete_bucket")
        self.refused("NoSuchBucket", "list_objects")

    def test_parts_and_copies(self):
        body = os.urandom(11 * MIB)
        s3.upload_fileobj(io.BytesIO(body), self.bucket, "big", {"Metadata": {"a": "b"}})
        md5s = b"".join(hashlib.md5(it).digest() for it in [body[: 8 * MIB], body[8 * MIB :]])
        tag = self.call("head_object", "big")["ETag"]
        self.assertEqual(tag, f'"{hashlib.md5(md5s).hexdigest()}-2"')
        source = {"Bucket": self.bucket, "Key": "big"}
        s3.copy(source, self.bucket, "by-parts")
        self.call("copy_object", "whole", CopySource=source)
        self.assertTrue(self.get("by-parts") == self.get("whole") == body)
        self.assertEqual(self.call("head_object", "whole")["Metadata"], {"a": "b"})

        upload = {"UploadId": self.call("create_multipart_upload", "k")["UploadId"]}
        self.call("upload_part", "k", PartNumber=2, Body=b"replaced", **upload)
        parts = [
            {"PartNumber": nth, "ETag": part["ETag"]}
            for nth, text in [(2, b"two"), (1, b"one")]
            for part in [self.call("upload_part", "k", PartNumber=nth, Body=text, **upload)]
        ]
        self.assertEqual(len(self.call("list_parts", "k", **upload)["Parts"]), 2)
        self.assertEqual(self.call("list_multipart_uploads")["Uploads"][0]["Key"], "k")
        complete, wrong = "complete_multipart_upload", [{"PartNumber": 1, "ETag": '"0"'}]
        self.refused("InvalidPartOrder", complete, "k", MultipartUpload={"Parts": parts}, **upload)
        self.refused("InvalidPart", complete, "k", MultipartUpload={"Parts": wrong}, **upload)
        self.refused("NoSuchUpload", "abort_multipart_upload", "other", **upload)
        self.call(complete, "k", MultipartUpload={"Parts": parts[::-1]}, **upload)
        self.assertEqual(self.get("k"), b"onetwo")
        self.refused("NoSuchUpload", "list_parts", "k", **upload)

    def test_versions_are_the_history_of_the_tree(self):
        ids = [self.put("k", b"%d" % nth)["VersionId"] for nth in range(3)]
        self.put("later")
        self.assertEqual([self.get("k", VersionId=it) for it in ids], [b"0", b"1", b"2"])
        self.assertEqual(self.listed("list_object_versions", size=2), ["k"] * 3 + ["later"])
        rows = self.call("list_object_versions", Prefix="k")["Versions"]
        self.assertEqual([it["VersionId"] for it in rows], ids[::-1])
        self.assertEqual([it["IsLatest"] for it in rows], [True, False, False])
        self.assertIn(b"analyst", packmule("versions", f"{self.folder}/k"))
        self.refused("NotImplemented", "delete_object", "k", VersionId=ids[0])
        self.call("delete_object", "k")
        self.refused("NoSuchVersion", "get_object", "k", VersionId=ids[0])
        packmule("undelete", f"{self.folder}/k")
        self.assertEqual(self.get("k"), b"2")

    def test_what_cannot_be_done_gets_the_error_of_s3(self):
        self.put("file")
        self.put("folder/file")
        for key in ["a//b", "a/../b", "a/./b", "file/below", "folder"]:
            self.refused("InvalidArgument", "put_object", key, Body=b"x")
        self.refused("KeyTooLongError", "put_object", "x" * 256)
        self.refused("MetadataTooLarge", "put_object", "k", Metadata={"a": "x" * 5000})
        self.refused("NotImplemented", "put_object", "k", ACL="public-read")
        self.refused("NotImplemented", "get_bucket_policy")
        self.refused("NoSuchKey", "get_object", "folder")
        self.assertEqual(self.listed(), ["file", "folder/file"])

    def test_a_login_gets_only_what_it_was_given(self):
        self.put("open", b"open")
        packmule("put", "-", f"{self.folder}/private/k", content=b"private")
        packmule("setfacl", f"{self.folder}/private", "OWNER")
        self.assertEqual(self.listed(), self.listed(Delimiter="/"), ["open"])
        self.refused("NoSuchKey", "get_object", "private/k")
        self.refused("NoSuchKey", "copy_object", "k", CopySource=f"{self.bucket}/private/k")
        self.refused("AccessDenied", "put_object", "private/k")
        self.refused("AccessDenied", "delete_object", "private/k")
        access, secret = os.environ["READER_KEYS"].split()
        reader = client(aws_access_key_id=access, aws_secret_access_key=secret)
        self.assertEqual(self.call("get_object", "open", by=reader)["Body"].read(), b"open")
        for operation in ["put_object", "delete_object", "create_multipart_upload"]:
            self.refused("AccessDenied", operation, "open", by=reader)
        guesser = client(aws_access_key_id=access, aws_secret_access_key="guess")
        self.refused("SignatureDoesNotMatch", "get_object", "open", by=guesser)
        packmule("login", "remove", "reader")
        self.refused("InvalidAccessKeyId", "get_object", "open", by=reader)
        self.call("delete_object", "open")
        self.refused("AccessDenied", "delete_bucket")
        self.assertEqual(packmule("get", f"{self.folder}/private/k", "-"), b"private")

    def test_a_presigned_link_does_one_thing(self):
        self.put("other", b"other")
        for signer in [s3, client("s3")]:
            place = {"Bucket": self.bucket, "Key": "page"}
            link = signer.generate_presigned_url(
                "put_object", {**place, "ContentType": "text/html"}
            )
            kind = {"Content-Type": "text/html"}
            self.assertEqual(fetch(link, method="PUT", data=b"<p>", headers=kind)[0], 200)
            copy = {**kind, "x-amz-copy-source": f"{self.bucket}/other"}
            self.assertEqual(fetch(link, method="PUT", data=b"", headers=copy)[0], 403)
            link = signer.generate_presigned_url("get_object", place)
            status, headers, body = fetch(link, headers={"Sec-Fetch-Site": "cross-site"})
            self.assertEqual((status, body), (200, b"<p>"))
            self.assertIn("sandbox", headers["Content-Security-Policy"])
            self.assertEqual(fetch(link.replace("/page", "/other"))[0], 403)

    def test_a_link_cannot_be_rewritten_as_another_request(self):
        self.put("k", b"kept")
        place, old = {"Bucket": self.bucket, "Key": "k"}, client("s3")
        address, query = old.generate_presigned_url("get_object", place, -9).split("?")
        said = dict(urllib.parse.parse_qsl(query))
        signature = f"AWS {said['AWSAccessKeyId']}:{said['Signature']}"
        as_header = {"Authorization": signature, "Date": said["Expires"]}
        self.assertEqual(fetch(f"{address}?{query}")[0], 403)
        self.assertEqual(fetch(address, headers=as_header)[0], 403)
        part = {**place, "PartNumber": 1, "UploadId": "x"}
        query = dict(
            urllib.parse.parse_qsl(old.generate_presigned_url("upload_part", part).split("?")[1])
        )
        query["partNumber"] += f"&uploadId={query.pop('uploadId')}"
        self.assertEqual(fetch(f"{address}?{urllib.parse.urlencode(query)}", method="PUT")[0], 400)
        self.assertEqual(self.get("k"), b"kept")

    def test_a_chunked_body_is_stored_only_if_it_is_whole(self):
        def send(body, more):
            headers = {
                **more,
                "Content-Encoding": "aws-chunked",
                "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
                "X-Amz-Decoded-Content-Length": "6",
                "Content-Type": "text/plain",
            }
            url = f"{s3.meta.endpoint_url}/{self.bucket}/k"
            request = AWSRequest("PUT", url, headers, body)
            SigV4Auth(boto3.Session().get_credentials(), "s3", "us-east-1").add_auth(request)
            return fetch(url, method="PUT", data=body, headers=dict(request.headers))[0]

        checksum = base64.b64encode(zlib.crc32(b"onetwo").to_bytes(4, "big"))
        end = b"0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % checksum
        announced = {"X-Amz-Trailer": "x-amz-checksum-crc32"}
        self.assertEqual(send(b"3\r\none\r\n3\r\ntwo\r\n" + end, announced), 200)
        self.assertEqual(send(b"6\r\nothers\r\n" + end, announced), 400)
        self.assertEqual(send(b"3\r\nnew\r\n", {"X-Amz-Trailer": "x-other"}), 400)
        self.assertEqual(self.get("k"), b"onetwo")


unittest.main()
