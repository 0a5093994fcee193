"""A failure of the link, as a plain cause and a remedy."""

import socket

from supervisor.errors import SupervisorError

UNTRUSTED = "the server does not accept our certificate{ours}; have it added to the server's trusted certificates"
LOG_IN = "the server refused the log-in; check opcua.username and its password (spaces count), or the user certificate"
REMEDIES = {
    "BadUserAccessDenied": LOG_IN,
    "BadIdentityTokenRejected": LOG_IN,
    "BadIdentityTokenInvalid": "the server does not take this kind of log-in; it may need opcua.username",
    "BadTooManySessions": "the server has no free session; close another client, or wait for an old one to lapse",
    "BadCertificateUriInvalid": "the server finds that our application URI differs from our certificate's",
    "BadCertificateTimeInvalid": "the server finds our certificate out of date; check its dates and both clocks",
    "BadCertificateUntrusted": UNTRUSTED,
    "BadCertificateInvalid": UNTRUSTED,
    "BadSecurityChecksFailed": UNTRUSTED,
    "BadSecurityPolicyRejected": "the server does not allow this opcua.security",
    "BadSecurityModeRejected": "the server does not allow this opcua.security",
    "BadTooManyOperations": "the request held too many tags; lower opcua.max_nodes",
    "BadTcpMessageTooLarge": "the message size was refused; set opcua.max_messagesize and opcua.max_chunkcount",
    "BadSessionIdInvalid": "the server has dropped our session",
    "No matching endpoints": "the server does not allow this opcua.security",
}


def cause(error: BaseException, url: str | None, thumbprint: str | None = None) -> str:
    """`thumbprint` is our certificate's, if the failure came while a secure channel was being opened."""
    if isinstance(error, SupervisorError):
        return str(error)
    kind, text = type(error).__name__, str(error)
    ours = f" (thumbprint {thumbprint})" if thumbprint else ""
    for mark, remedy in REMEDIES.items():
        if mark in kind or mark in text:
            return f"{remedy.format(ours=ours)} [{mark if mark.startswith('Bad') else kind}]"
    if isinstance(error, ConnectionRefusedError):
        return f"nothing is listening at {url}; check that the server runs, and the host and port"
    if isinstance(error, socket.gaierror):
        return f"the host in {url} is unknown; check its spelling"
    if thumbprint:  # servers answer an unknown client in all manner of ways, or by hanging up
        return f"the secure channel failed; most likely {UNTRUSTED.format(ours=ours)} [{kind}]"
    if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
        return f"{url} did not answer in time; check the network and firewall, or raise opcua.timeout"
    return f"the connection to {url} failed [{kind}{': ' if text else ''}{text[:200]}]"
