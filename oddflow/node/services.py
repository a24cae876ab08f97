"""Reads Apprise URLs, for the check of a flow and for its run alike. Nothing is contacted."""

import logging
import re

import apprise

from oddflow.errors import suggestion

# Its log repeats URLs and messages.
apprise_log = logging.getLogger("apprise")
apprise_log.propagate = False


def service_for(url: str) -> apprise.NotifyBase:
    """Raises `ValueError` with a reason that repeats nothing of the URL but its scheme."""
    asset = apprise.AppriseAsset(
        app_id="oddflow",
        app_desc="oddflow",
        # Icons would be links to a host that the flow does not name.
        image_url_mask="",
        image_url_logo="",
        image_path_mask=False,
        http_redirects=False,
        interpret_emojis=False,
    )
    if re.search(r"[\s,;][A-Za-z0-9]+://", url):
        raise ValueError("holds several URLs; write them as a list")
    try:
        service = apprise.Apprise.instantiate(url, asset)
    except Exception:  # its parsers raise all sorts
        service = None
    if service is not None:
        return service
    if not (found := re.match(r"([A-Za-z0-9]{1,24})://", url)):
        raise ValueError("is not an Apprise URL such as ntfys://HOST/TOPIC or mailtos://USER:PASSWORD@HOST")
    scheme, known = found[1].lower(), apprise.NotificationManager()
    if scheme in ("http", "https"):
        raise ValueError("is not the address of a service that Apprise knows. For any other, use webhook.out")
    if scheme not in known:
        raise ValueError(f"Apprise has no service '{scheme}'.{suggestion(scheme, known.schemas())}")
    plugin = known[scheme]
    if not plugin.enabled:
        raise ValueError(f"{plugin.service_name} cannot be used here. {plugin.requirements['details'] or ''}")
    raise ValueError(f"is not a complete URL for {plugin.service_name}; see {plugin.setup_url}")
