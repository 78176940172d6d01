"""Letting GDAL read outputs on S3, with the keys and the endpoint that the rest of cloudfree uses.

rasterio can also read through a Python file, but crashes when several threads do so.
"""

from functools import cache
from typing import Any
from urllib.parse import urlsplit

import botocore.session
from rasterio.session import Session

from cloudfree.errors import InputError
from cloudfree.store.folder import Folder


@cache
def _botocore() -> Any:
    """One session, since it keeps temporary keys and renews them."""
    return botocore.session.get_session()


class S3Session(Session):
    """For ``rasterio.Env``."""

    def __init__(self, folder: Folder) -> None:
        if not folder.url.startswith("s3://"):
            raise InputError(
                f"The viewer reads from disk and from S3. Copy {folder.url} to either."
            )
        self._client = folder.fs.s3.meta

    def get_credential_options(self) -> dict[str, str]:
        endpoint, session = urlsplit(self._client.endpoint_url), _botocore()
        keys = session.get_credentials().get_frozen_credentials()
        options = {
            "AWS_ACCESS_KEY_ID": keys.access_key,
            "AWS_SECRET_ACCESS_KEY": keys.secret_key,
            "AWS_SESSION_TOKEN": keys.token,
            "AWS_REGION": self._client.region_name.replace("aws-global", "us-east-1"),
            "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
            "AWS_HTTPS": "YES" if endpoint.scheme == "https" else "NO",
            "AWS_VIRTUAL_HOSTING": None if endpoint.netloc.endswith(".amazonaws.com") else "FALSE",
            "GDAL_CURL_CA_BUNDLE": session.get_config_variable("ca_bundle"),
            # Or GDAL would go on showing a file that a later run has replaced.
            "CPL_VSIL_CURL_NON_CACHED": "/vsis3/",
            "GDAL_HTTP_MAX_RETRY": "2",
            "GDAL_HTTP_RETRY_DELAY": "1",
            "GDAL_HTTP_TIMEOUT": "30",
        }
        return {name: value for name, value in options.items() if value}
