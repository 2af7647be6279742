package httpcache

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxSeconds = 1 << 31
	forever    = maxSeconds * time.Second
)

// directives is a header in the form of Cache-Control. Of a repeated directive the first counts.
type directives map[string]string

func parseDirectives(members []string) directives {
	if len(members) == 0 {
		return nil
	}
	d := directives{}
	for _, member := range slices.Backward(members) {
		name, value, _ := strings.Cut(member, "=")
		d[strings.ToLower(name)] = strings.Trim(value, `"`)
		d.addMisplacedBans(member)
	}
	return d
}

// addMisplacedBans finds those that a site has set off by a semicolon or a blank in place of a comma.
func (d directives) addMisplacedBans(member string) {
	unquoted, _, _ := strings.Cut(member, `"`)
	for word := range strings.FieldsFuncSeq(unquoted, func(r rune) bool { return r == ';' || r == ' ' || r == '\t' }) {
		word = strings.ToLower(word)
		if word == "private" || word == "no-store" || word == "no-cache" {
			d[word] = ""
		}
	}
}

func cacheControl(header http.Header) directives {
	return parseDirectives(List(header["Cache-Control"]))
}

// targetedMember is a member of a Structured Fields dictionary (RFC 9651), without its parameters.
var targetedMember = regexp.MustCompile(`^[a-z*][a-z0-9_.*-]*(=(\?[01]|-?[0-9.]+|"[^"]*"?|[A-Za-z*:(].*))?$`)

// cdnCacheControl returns the directives of RFC 9213, and whether they are well formed. Unlike in
// Cache-Control, of a repeated directive the last counts.
func cdnCacheControl(reply http.Header) (d directives, valid bool) {
	var members []string
	valid = true
	for _, member := range slices.Backward(List(reply["Cdn-Cache-Control"])) {
		member, _, _ = strings.Cut(member, ";")
		name, value, _ := strings.Cut(member, "=")
		_, isNumber := seconds(value)
		needsNumber := name == "max-age" || name == "s-maxage"
		if !targetedMember.MatchString(member) || needsNumber && !isNumber {
			valid = false
		}
		if value != "?0" {
			members = append(members, member)
		}
	}
	return parseDirectives(members), valid && len(members) > 0
}

// surrogateControl returns the directives of the W3C's Edge Architecture note. Of those that are aimed at
// a device by its name, only a ban is heeded.
func surrogateControl(reply http.Header) directives {
	var members []string
	for _, member := range List(reply["Surrogate-Control"]) {
		member, _, aimed := strings.Cut(member, ";")
		member, _, _ = strings.Cut(member, "+") // What follows is a time for which the reply may be stale.
		if !aimed || strings.HasPrefix(strings.ToLower(member), "no-store") {
			members = append(members, strings.TrimSpace(member))
		}
	}
	return parseDirectives(members)
}

func (d directives) has(names ...string) bool {
	if len(d) == 0 {
		return false
	}
	return slices.ContainsFunc(names, func(name string) bool {
		_, ok := d[name]
		return ok
	})
}

// seconds returns 0 for a directive that is absent or malformed.
func (d directives) seconds(name string) time.Duration {
	value, _ := seconds(d[name])
	return value
}

func seconds(text string) (time.Duration, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseUint(text, 10, 64) // Too large a number gives the largest.
	return time.Duration(min(n, maxSeconds)) * time.Second, true
}

func date(text string) (time.Time, bool) {
	at, err := http.ParseTime(text)
	return at, err == nil
}
