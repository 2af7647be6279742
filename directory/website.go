package directory

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	// maxWebPrefix, in bytes, leaves room in a packet for a path and a whole segment.
	maxWebPrefix = 128
	maxAliases   = 32
	maxBackups   = 8
	maxRules     = 64
	// maxIgnored is the number of patterns in one rule's ignore_query.
	maxIgnored      = 32
	maxPatternBytes = 256
	// maxRuleBytes bounds all of an origin's patterns together, since etcd has a copy for each of its hosts.
	maxRuleBytes = 16 << 10
	maxTTL       = 3650 * 24 * time.Hour
)

var validHost = regexp.MustCompile(`^[a-z0-9_-][a-z0-9_.-]{0,252}$`)

// website checks the keys that say how the gateways serve an origin.
func (c *checker) website(key string, origin *Origin) {
	c.hosts(key, origin)
	if origin.HTTP == "" {
		const needsHTTP = "is only for an origin with `http`"
		c.failIf(len(origin.Egress) > 0, key+".egress", needsHTTP)
		c.failIf(len(origin.Backups) > 0, key+".backups", needsHTTP)
		c.failIf(origin.OriginHost != "", key+".origin_host", needsHTTP)
		c.failIf(len(origin.Rules) > 0, key+".rules", needsHTTP)
		return
	}
	c.baseURL(key+".http", &origin.HTTP)
	c.failIf(len(origin.Prefix) > maxWebPrefix || origin.Prefix.Len() > 16, key+".prefix", "a web site's has at most 16 components and %d bytes", maxWebPrefix)
	c.failIf(len(origin.Egress) > maxOriginAddresses, key+".egress", "lists more than %d nodes", maxOriginAddresses)
	for _, name := range origin.Egress {
		c.failIf(c.seen[[2]string{"name", name}] == "", key+".egress", "no node is named %q", name)
	}
	c.backups(key+".backups", origin)
	origin.OriginHost = strings.TrimSuffix(strings.ToLower(origin.OriginHost), ".")
	c.failIf(origin.OriginHost != "" && !isAuthority(origin.OriginHost), key+".origin_host",
		"%q is not a host name in ASCII, such as shop.example or shop.example:8080", origin.OriginHost)
	c.rules(key+".rules", origin.Rules)
}

func (c *checker) hosts(key string, origin *Origin) {
	if origin.Host != "" {
		c.host(key+".host", &origin.Host)
	}
	c.failIf(origin.Host == "" && len(origin.Aliases) > 0, key+".aliases", "needs `host`, the site's main name")
	c.failIf(len(origin.Aliases) > maxAliases, key+".aliases", "lists more than %d hosts", maxAliases)
	for i := range origin.Aliases {
		c.host(fmt.Sprintf("%s.aliases[%d]", key, i), &origin.Aliases[i])
	}
}

func (c *checker) host(key string, host *string) {
	*host = strings.TrimSuffix(strings.ToLower(*host), ".")
	c.failIf(!validHost.MatchString(*host), key, "%q is not a host name in ASCII, without scheme or port", *host)
	c.unique("host", *host, key)
}

// isAuthority reports whether a text is a host name or an address, with or without a port.
func isAuthority(text string) bool {
	parsed, err := url.Parse("//" + text)
	if err != nil || parsed.Host != text {
		return false
	}
	if parsed.Port() != "" || strings.HasSuffix(text, ":") {
		port, err := strconv.ParseUint(parsed.Port(), 10, 16)
		if err != nil || port == 0 {
			return false
		}
	}
	_, err = netip.ParseAddr(parsed.Hostname())
	return validHost.MatchString(parsed.Hostname()) || err == nil && strings.HasPrefix(text, "[")
}

func (c *checker) baseURL(key string, text *string) {
	base, err := url.Parse(*text)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" || base.User != nil || base.RawQuery+base.Fragment != "" || base.ForceQuery {
		c.failIf(true, key, "%q is not a URL such as https://origin.example, without user or query", *text)
		return
	}
	*text = strings.TrimRight(base.String(), "/")
}

func (c *checker) backups(key string, origin *Origin) {
	if len(origin.Backups) > maxBackups {
		c.failIf(true, key, "lists more than %d URLs", maxBackups)
		return
	}
	for i := range origin.Backups {
		itemKey := fmt.Sprintf("%s[%d]", key, i)
		c.baseURL(itemKey, &origin.Backups[i])
		backup := origin.Backups[i]
		c.failIf(backup == origin.HTTP, itemKey, "%q is also `http`; a backup is another web server", backup)
		c.failIf(slices.Contains(origin.Backups[:i], backup), itemKey, "%q is listed twice", backup)
	}
}

func (c *checker) rules(key string, rules []Rule) {
	if len(rules) > maxRules {
		c.failIf(true, key, "lists more than %d rules", maxRules)
		return
	}
	bytes := 0
	for i, rule := range rules {
		bytes += len(rule.Path) + len(strings.Join(rule.IgnoreQuery, ""))
		ruleKey := fmt.Sprintf("%s[%d]", key, i)
		c.rulePath(ruleKey+".path", rule.Path)
		c.ruleEffects(ruleKey, rule)
		// Only a * matches a *, so a rule that covers another's pattern covers all of that rule's paths.
		// A ban on caching that never applies is a danger; any other such rule is only idle.
		earlier := slices.IndexFunc(rules[:i], func(other Rule) bool { return other.covers(rule.Path) })
		if earlier >= 0 && rule.Bypasses() && !rules[earlier].Bypasses() {
			c.failIf(true, ruleKey+".path", "%q can never match, since %q comes first and covers it; put the narrower rule first", rule.Path, rules[earlier].Path)
		}
	}
	c.failIf(bytes > maxRuleBytes, key, "has more than %d bytes of patterns", maxRuleBytes)
}

func (c *checker) rulePath(key, pattern string) {
	switch {
	case pattern == "":
		c.failIf(true, key, "is missing; /* matches every path")
	case len(pattern) > maxPatternBytes:
		c.failIf(true, key, "has more than %d bytes", maxPatternBytes)
	case pattern[0] != '/' && pattern[0] != '*':
		c.failIf(true, key, "%q can never match; start it with / or *, as in /static/* or \"*.css\"", pattern)
	case percentDecode(pattern) != pattern:
		c.failIf(true, key, "%q is compared with the decoded path; write %q", pattern, percentDecode(pattern))
	case strings.ContainsAny(pattern, `?#;\`) || strings.ContainsFunc(pattern, unicode.IsControl):
		c.failIf(true, key, `%q has one of ? # ; \ or a control character; a rule sees no query, and * is the only wildcard`, pattern)
	case strings.Contains(pattern, "//") || hasCurrentSegment(pattern) || hasParentSegment(pattern):
		c.failIf(true, key, "%q is compared with the resolved path; write %q", pattern, resolve(pattern))
	}
}

func (c *checker) ruleEffects(key string, rule Rule) {
	idle := rule.TTL == 0 && rule.Cache == nil && len(rule.IgnoreQuery) == 0 && !rule.DropCookies
	c.failIf(idle, key, "changes nothing; give a ttl above 0, ignore_query, drop_cookies, `cache: false`, or `cache: true` to follow the web server")
	c.failIf(rule.TTL < 0 || rule.TTL > maxTTL, key+".ttl", "must be above 0 and at most 3650 days")
	c.failIf(rule.Bypasses() && rule.TTL != 0, key+".ttl", "contradicts `cache: false`; remove one of them")
	c.failIf(rule.Bypasses() && len(rule.IgnoreQuery) > 0, key+".ignore_query", "is for cached objects, and contradicts `cache: false`; remove one of them")
	c.failIf(len(rule.IgnoreQuery) > maxIgnored, key+".ignore_query", "lists more than %d patterns", maxIgnored)
	for i, pattern := range rule.IgnoreQuery {
		isName := pattern != "" && len(pattern) <= maxPatternBytes && !strings.ContainsAny(pattern, "?&=#, ") && percentDecode(pattern) == pattern
		c.failIf(!isName, fmt.Sprintf("%s.ignore_query[%d]", key, i),
			"%q is not one parameter's decoded name of up to %d bytes, such as fbclid or utm_*", pattern, maxPatternBytes)
	}
}
