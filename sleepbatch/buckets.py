"""What differs between S3, Google Cloud Storage and Azure."""

import base64
import logging
import os
import re
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

from sleepbatch.errors import StorageError

Options = dict[str, Any]
Details = Mapping[str, Any]
"""What fsspec knows of a file."""
_ATTEMPTS = 6
"""For each request. gcsfs makes as many."""
_SILENCE = logging.NullHandler()
_ACCOUNT_NAME = "AZURE_STORAGE_ACCOUNT_NAME"
_CONNECTION_STRING = "AZURE_STORAGE_CONNECTION_STRING"


class Access(NamedTuple):
    """A URL with the storage settings of a job. Credentials are never among them."""

    url: str
    anonymous: bool
    profile: str | None
    endpoint: str | None
    region: str | None


class Cloud(NamedTuple):
    schemes: tuple[str, ...]
    options: Callable[[Access], Options]
    """Those of its fsspec class."""
    if_still: Callable[[Details], Options]
    """The arguments of a write that succeeds only while the file has these details."""
    md5: Callable[[Details], str]
    """In hexadecimal. A file that was uploaded in parts may have none, or another text."""
    extra: str = ""
    """The extra of this package that installs its library."""
    adjust: Callable[[Any], None] = lambda _: None
    """Sets on the filesystem what its options cannot."""


def _s3_options(access: Access) -> Options:
    chosen = {"profile": access.profile, "endpoint_url": access.endpoint}
    attempts = int(os.environ.get("AWS_MAX_ATTEMPTS", _ATTEMPTS))
    return {name: value for name, value in chosen.items() if value} | {
        "anon": access.anonymous,
        "client_kwargs": {"region_name": access.region} if access.region else {},
        "config_kwargs": {
            "retries": {"total_max_attempts": attempts, "mode": "standard"},
            # Some servers send the whole object's checksum even when only a range was requested.
            "response_checksum_validation": "when_required",
            # Some servers reject the checksum headers that botocore adds to every upload by default.
            "request_checksum_calculation": os.environ.get(
                "AWS_REQUEST_CHECKSUM_CALCULATION", "when_required"
            ).lower(),
        },
    }


def _google_options(access: Access) -> Options:
    # Otherwise gcsfs asks a metadata server about this machine, and uses a second protocol beside HTTP.
    os.environ.setdefault("GCSFS_NO_TELEMETRY", "1")
    os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    # It would print a traceback for each error that it also raises.
    logging.getLogger("gcsfs").addHandler(_SILENCE)
    return {"token": "anon" if access.anonymous else None, "endpoint_url": access.endpoint}


def _account_address(connection: str) -> str:
    parts = {name.strip().lower(): own for name, _, own in (p.partition("=") for p in connection.split(";"))}
    usual = f"https://{parts.get('accountname')}.blob.{parts.get('endpointsuffix', 'core.windows.net')}"
    return parts.get("blobendpoint", usual).rstrip("/")


def _azure_options(access: Access) -> Options:
    """An az:// URL names only the container. The endpoint or the environment says whose it is."""

    def unreachable(cause_and_remedy: str) -> StorageError:
        return StorageError(f"Cannot reach {access.url}: {cause_and_remedy}, then run the command again.")

    connection, account = os.environ.get(_CONNECTION_STRING), os.environ.get(_ACCOUNT_NAME)
    if access.endpoint is None:
        if not connection and not account:
            raise unreachable(
                "no storage account is named. Give its address as source.endpoint or store.endpoint, "
                f"or set {_ACCOUNT_NAME} or {_CONNECTION_STRING} on the client and on every worker"
            )
        return {"anon": access.anonymous}
    if access.anonymous:
        return {"anon": True, "connection_string": f"BlobEndpoint={access.endpoint}"}
    scheme, _, host = access.endpoint.partition("://")
    # adlfs would ignore the endpoint, and use a container of the same name in the other account.
    if connection and _account_address(connection) != access.endpoint:
        raise unreachable(
            f"{_CONNECTION_STRING} is for another address than the endpoint {access.endpoint}. "
            "Remove one of the two"
        )
    if not connection and scheme != "https":
        raise unreachable(
            f"the endpoint {access.endpoint} is not https://, so its key must be in {_CONNECTION_STRING}. "
            "Set that on the client and on every worker"
        )
    return {"anon": False, "account_host": host, "account_name": account or host.partition(".")[0]}


def _retry_azure_sooner(filesystem: Any) -> None:
    """Azure's own waits are 18, 24 and 42 s, in which a store's lock would lapse. adlfs has no option."""
    policy = filesystem.service_client._config.retry_policy
    policy.initial_backoff, policy.increment_base, policy.random_jitter_range = 0, 1.5, 0.5
    policy.total_retries = policy.connect_retries = _ATTEMPTS - 1
    policy.read_retries = policy.status_retries = _ATTEMPTS - 1


def _azure_if_still(details: Details) -> Options:
    from azure.core import MatchConditions

    return {"etag": details["etag"], "match_condition": MatchConditions.IfNotModified}


_CLOUDS = (
    Cloud(
        schemes=("s3://", "s3a://"),
        options=_s3_options,
        if_still=lambda details: {"IfMatch": details["ETag"]},
        md5=lambda details: details.get("ETag", "").strip('"'),
    ),
    Cloud(
        schemes=("gs://", "gcs://"),
        options=_google_options,
        if_still=lambda details: {"if_generation_match": details["generation"]},
        md5=lambda details: base64.b64decode(details.get("md5Hash", "")).hex(),
        extra="gcs",
    ),
    Cloud(
        schemes=("az://", "abfs://"),
        options=_azure_options,
        if_still=_azure_if_still,
        md5=lambda details: (details["content_settings"].content_md5 or b"").hex(),
        extra="azure",
        adjust=_retry_azure_sooner,
    ),
)


def cloud_of(url: str) -> Cloud | None:
    return next((cloud for cloud in _CLOUDS if url.startswith(cloud.schemes)), None)


def is_refusal(error: Exception) -> bool:
    """Whether credentials are missing or wrong. Each library says that in ways of its own."""
    statuses = (getattr(error, name, None) for name in ("code", "status_code"))
    return (
        isinstance(error, PermissionError)
        or any(status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) for status in statuses)
        or re.search("credential|^forbidden", str(error), re.IGNORECASE) is not None
    )
