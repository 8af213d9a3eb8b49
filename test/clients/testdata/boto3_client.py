"""Uses the bucket "lake" at the endpoint that is its argument."""
import io
import os
import ssl
import sys
import urllib.request

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

s3 = boto3.client("s3", endpoint_url=sys.argv[1], config=Config(signature_version="s3v4"))
data = os.urandom(9 << 20)
s3.upload_fileobj(io.BytesIO(data), "lake", "big", ExtraArgs={"Metadata": {"mtime": "1"}})
got = s3.get_object(Bucket="lake", Key="big", Range="bytes=-9")
assert (got["Body"].read(), got["Metadata"]) == (data[-9:], {"mtime": "1"}), got

s3.put_object(Bucket="lake", Key="_SUCCESS", Body=b"")
keys = ["a b", "a+b", "a/<&>", "a/é"]
for key in keys:
    s3.put_object(Bucket="lake", Key="d/" + key, Body=key.encode(), ChecksumAlgorithm="SHA256")
for version in "list_objects", "list_objects_v2":
    pages = s3.get_paginator(version).paginate(Bucket="lake", Prefix="d/", PaginationConfig={"PageSize": 2})
    listed = [o["Key"][2:] for page in pages for o in page["Contents"]]
    assert listed == keys, listed

url = s3.generate_presigned_url("get_object", {"Bucket": "lake", "Key": "d/a+b"})
assert urllib.request.urlopen(url, context=ssl.create_default_context(cafile=os.environ["AWS_CA_BUNDLE"])).read() == b"a+b"

s3.delete_objects(Bucket="lake", Delete={"Objects": [{"Key": "big"}]})
try:
    s3.get_object(Bucket="lake", Key="big")
    sys.exit("a deleted object was served")
except ClientError as e:
    assert e.response["Error"]["Code"] == "NoSuchKey", e
