package webserver

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"

	"github.com/icdn-go/icdn/directory"
)

var (
	// absoluteURL has the scheme, if there is one, the authority and the rest. It is used in place of url.Parse
	// so that the rest keeps its bytes, valid or not.
	absoluteURL = regexp.MustCompile(`(?is)^(?:(https?):)?//([^/?#\\]*)(.*)$`)
	// refreshValue has the delay with all up to the URL, the URL, and a closing quote.
	refreshValue = regexp.MustCompile(`(?is)^([\d.]+[\s;,]+(?:url\s*=\s*)?['"]?)(.*?)(['"]?)$`)
)

// rewriteReferences changes the URLs in a reply's header that would send a visitor round the CDN.
func rewriteReferences(header http.Header, r Request, answering server, all []server) {
	// Servers may differ only in their base paths, and the one that answered most likely means its own.
	servers := append([]server{answering}, all...)
	for _, name := range []string{"Location", "Content-Location"} {
		for i, value := range header[name] {
			header[name][i] = rewriteURL(value, r, servers)
		}
	}
	for i, value := range header["Refresh"] {
		if parts := refreshValue.FindStringSubmatch(value); parts != nil {
			header["Refresh"][i] = parts[1] + rewriteURL(parts[2], r, servers) + parts[3]
		}
	}
}

// rewriteURL leaves a URL outside the base path as it is, since the CDN has no URL for it.
func rewriteURL(text string, r Request, servers []server) string {
	site := r.Site
	parts := absoluteURL.FindStringSubmatch(text)
	if parts == nil {
		return withoutBasePath(text, servers[0].basePath)
	}
	for _, s := range servers {
		scheme := cmp.Or(strings.ToLower(parts[1]), s.scheme)
		target, isBelow := cutBasePath(parts[3], s.basePath)
		if !isBelow || !s.isNamedBy(scheme, parts[2], site) {
			continue
		}
		// A visitor who is sent to the same target over https is being told to change the scheme.
		demandsTLS := scheme == "https" && target == r.Target && r.Header.Get("X-Forwarded-Proto") == "http"
		if (scheme != s.scheme || demandsTLS) && site.Host != "" {
			return scheme + "://" + site.Host + target
		}
		return pathOnly(target)
	}
	return text
}

// withoutBasePath changes a reference that is a path below the base path, and leaves any other.
func withoutBasePath(reference, basePath string) string {
	if target, isBelow := cutBasePath(reference, basePath); isBelow && basePath != "" {
		return pathOnly(target)
	}
	return reference
}

// isNamedBy reports whether a URL's scheme and authority mean this server rather than the CDN or a stranger.
func (s server) isNamedBy(scheme, authority string, site *directory.Origin) bool {
	name, port := normalize(scheme, authority)
	isSame := func(known string) bool {
		// A server that changes the scheme either keeps the port as it was written, or means the default.
		knownName, knownPort := normalize(s.scheme, known)
		_, keptPort := normalize(scheme, known)
		return name == knownName && (port == keptPort || port == "" && knownPort == "")
	}
	if isSame(s.authority) {
		return true
	}
	if !site.HasHost(name) && isSame(s.host) {
		return true
	}
	// Web servers such as nginx join the Host that they were sent with the port that they listen on.
	hostName, _ := normalize(s.scheme, s.host)
	_, listeningPort := normalize(s.scheme, s.authority)
	return scheme == s.scheme && name == hostName && port != "" && port == listeningPort
}

// normalize returns an authority's host in lower case, and its port unless that is the scheme's default.
func normalize(scheme, authority string) (name, port string) {
	name, port = splitAuthority(authority)
	if port == defaultPort(scheme) {
		port = ""
	}
	return strings.TrimSuffix(strings.ToLower(name), "."), port
}

// cutBasePath returns what follows a base path, as a target that starts with a slash.
func cutBasePath(rest, basePath string) (target string, isBelow bool) {
	target, isBelow = strings.CutPrefix(rest, basePath)
	if target == "" || target[0] == '?' || target[0] == '#' {
		target = "/" + target
	}
	return target, isBelow && target[0] == '/'
}

// pathOnly returns a reference to a target on the visitor's own host. Browsers take what follows // or /\ for a
// host, and skip tabs, so such a target gets a dot segment before it.
func pathOnly(target string) string {
	if len(target) > 1 && strings.ContainsAny(target[1:2], "/\\\t") {
		return "/." + target
	}
	return target
}
