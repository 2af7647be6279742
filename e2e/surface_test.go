package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// surface is what users' scripts, configs and dashboards may rely on, as a set of lines such as these:
//
//	command icdnd directory push
//	flag icdnd get --output
//	key config cache.size
//	strategy swarm min-rate
//	route POST /api/purge
//	json icdnd status .cache.bytes number
//	metric icdn_answers_total{tier="rp"}
//
// It is found from outside, by running a program, so the same code reads a release and today's build.
type surface struct {
	*lab
	program string
	lines   map[string]bool
}

const surfaceFile = "surface.txt"

// nonsense is a word that is near no name in use.
const nonsense = "zzzzzzzzzz"

func newSurface(t *testing.T, program string) *surface {
	return &surface{lab: newLab(t), program: program, lines: map[string]bool{}}
}

func (s *surface) add(words ...string) { s.lines[strings.Join(words, " ")] = true }

func TestAReleasesSurfaceIsStillThere(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		promised := strings.Split(strings.TrimSpace(labWithDataOf(t, r).read(surfaceFile)), "\n")
		s := newSurface(t, "icdnd")
		for file := range readerOf {
			s.addKnownKeys(file, linesAfter("key "+file+" ", promised))
		}
		s.addAllButKeys(linesAfter("route ", promised))
		for _, line := range promised {
			if !s.lines[line] {
				t.Errorf("release %s had this, which is gone: %s", r, line)
			}
		}
		// Otherwise a change of the message would make every key seem known.
		for file := range readerOf {
			if s.knowsKeys(file, nonsense) {
				t.Errorf("an unknown key in a %s is not reported as one", file)
			}
		}
	})
}

// linesAfter returns the rest of each line that has the prefix.
func linesAfter(prefix string, lines []string) (rests []string) {
	for _, line := range lines {
		if rest, found := strings.CutPrefix(line, prefix); found {
			rests = append(rests, rest)
		}
	}
	return rests
}

// addAllButKeys adds what the program lists by itself, and those of the routes that it answers.
func (s *surface) addAllButKeys(routes []string) {
	s.addCommand()
	d := s.startBusyNode()
	for _, route := range routes {
		s.addRoute(d, route)
	}
	s.addMetrics(d)
	s.addJSONOfCommands(d)
	// The CDN's strategies look at their parameters only on a node that has a directory.
	inCDN := fmt.Sprintf("name: %s\ndirectory: network.yaml\n", d.name)
	s.addPlugins("strategy", inCDN+"strategies: {/: %s}")
	s.addPlugins("policy", inCDN+"cache: {policy: %s}")
}

var (
	subcommandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine       = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)`)
)

// addCommand adds a command with its flags and all the commands below it, as --help lists them.
func (s *surface) addCommand(words ...string) {
	name := strings.Join(append([]string{"icdnd"}, words...), " ")
	s.add("command", name)
	help := s.run("", slices.Concat([]string{s.program}, words, []string{"--help"})...)
	_, flags, _ := strings.Cut(help, "Flags:\n")
	for _, match := range flagLine.FindAllStringSubmatch(flags, -1) {
		short, long := match[1], match[2]
		s.add("flag", name, long)
		if short != "" {
			s.add("flag", name, long, short)
		}
	}
	list := subcommandList.FindStringSubmatch(help)
	if list == nil {
		return
	}
	for line := range strings.Lines(list[1]) {
		s.addCommand(append(slices.Clone(words), strings.Fields(line)[0])...)
	}
}

// readerOf gives the command that reads each kind of YAML file.
var readerOf = map[string][]string{
	"config":    {"check", "-c"},
	"directory": {"directory", "pull"},
	"scenario":  {"testbed", "run"},
}

// complaintAbout returns what the program prints on standard error for a file of that kind and text.
func (s *surface) complaintAbout(file, text string) string {
	s.write("probe.yaml", "%s\n", text)
	_, complaint, _ := s.try("", slices.Concat([]string{s.program}, readerOf[file], []string{"probe.yaml"})...)
	return complaint
}

// complaintAboutKeys is complaintAbout for a file with keys such as "cache.size". The keys have no values,
// and a list is written as its only element, so one form fits every key.
func (s *surface) complaintAboutKeys(file string, keys ...string) string {
	type tree map[string]tree
	root := tree{}
	for _, key := range keys {
		parts := strings.Split(key, ".")
		parent := root
		for _, part := range parts[:len(parts)-1] {
			if parent[part] == nil {
				parent[part] = tree{}
			}
			parent = parent[part]
		}
		last := parts[len(parts)-1]
		if _, present := parent[last]; !present {
			parent[last] = nil
		}
	}
	text, err := json.MarshalIndent(root, "", " ") // JSON is YAML too.
	s.must(err)
	return s.complaintAbout(file, string(text))
}

// knowsKeys reports whether a file may have all these keys.
func (s *surface) knowsKeys(file string, keys ...string) bool {
	return !refusedKey.MatchString(s.complaintAboutKeys(file, keys...))
}

var refusedKey = regexp.MustCompile("unknown key|want a single value|not valid YAML")

// addKnownKeys adds those of the keys that a file may have. Usually one run of the program settles them all.
func (s *surface) addKnownKeys(file string, keys []string) {
	allKnown := s.knowsKeys(file, keys...)
	for _, key := range keys {
		if allKnown || s.knowsKeys(file, key) {
			s.add("key", file, key)
		}
	}
}

var offeredChoices = regexp.MustCompile(`(?:choose from|it takes) (.*)`)

// offeredIn returns the words that a complaint offers in place of a wrong one.
func offeredIn(complaint string) []string {
	match := offeredChoices.FindStringSubmatch(complaint)
	if match == nil || match[1] == "none" {
		return nil
	}
	return strings.Split(match[1], ", ")
}

// addPlugins adds the plug-ins of a kind, and their parameters.
func (s *surface) addPlugins(kind, configFormat string) {
	offeredFor := func(choice string) []string {
		return offeredIn(s.complaintAbout("config", fmt.Sprintf(configFormat, choice)))
	}
	for _, name := range offeredFor(nonsense) {
		s.add(kind, name)
		for _, parameter := range offeredFor(name + " " + nonsense + "=1") {
			s.add(kind, name, parameter)
		}
	}
}

// startBusyNode returns a node whose reports leave out no optional field and have no empty list.
func (s *surface) startBusyNode() *daemon {
	s.randomFile("files/film", 20_000)
	origin := s.origin("origin")
	c := s.planCDN(2, "epoch: 1s\nheartbeat: 500ms\n"+videoAt(origin)+starAround("n1", origin.udp(), "n0"))
	s.run("", s.program, "directory", "add-node", "network.yaml", "n0", "location=1,2")
	for _, d := range c.nodes {
		d.configure(fmt.Sprintf("directory: network.yaml\npprof: true\nroutes: [{prefix: /video/routed, face: %q}]", origin.udp()))
		d.bootProgram(s.program)
	}
	c.awaitAgreement()
	// The film stays hot for as long as it is read.
	for _, d := range c.nodes {
		s.load(d, "/video/film", s.read("files/film"))
	}
	d := c.nodes[0]
	s.eventually("both nodes to announce the film", func() bool { return len(d.locate("/video/film").Hot) == 2 })
	return d
}

// addRoute adds a route such as "GET /api/status" if it succeeds, and the fields of its reply if that is JSON.
func (s *surface) addRoute(d *daemon, route string) {
	method, path, _ := strings.Cut(route, " ")
	name := "/video/film"
	if method != http.MethodGet {
		name = "/video/other" // The film must stay in the caches.
	}
	admin := &daemon{lab: s.lab, http: d.admin}
	response := admin.open(method+" "+path+"?name="+name, nil, "Host: localhost") //nolint:bodyclose // open sees to it
	body, err := io.ReadAll(response.Body)
	s.must(err)
	if response.StatusCode != http.StatusOK {
		return
	}
	s.add("route", route)
	if strings.HasPrefix(response.Header.Get("Content-Type"), "application/json") {
		s.addJSON(route, string(body))
	}
}

var metricLine = regexp.MustCompile(`(?m)^(?:# TYPE (icdn_\w+ \w+)|(icdn_\S+) )`)

// addMetrics adds the type of each metric, and each series with its labels.
func (s *surface) addMetrics(d *daemon) {
	_, body := d.get("/metrics")
	for _, match := range metricLine.FindAllStringSubmatch(string(body), -1) {
		s.add("metric", match[1]+match[2])
	}
}

func (s *surface) addJSONOfCommands(d *daemon) {
	for _, call := range []struct{ command, args string }{
		{"status", "--admin " + d.admin},
		{"locate", "/video/film --admin " + d.admin},
		{"locate", "/video/routed --admin " + d.admin},
		{"purge", "/video/other --admin " + d.admin},
		{"routes", ""},
		{"bench", "--for 20ms"},
		{"testbed run", "abilene --set downloads=10 --set strategies=c-strategy,best-route --seeds 2 --sweep alpha=0.8"},
	} {
		args := strings.Fields(call.command + " " + call.args + " --json")
		output := s.run(d.name, append([]string{s.program}, args...)...)
		s.addJSON("icdnd "+call.command, output)
	}
}

func (s *surface) addJSON(source, text string) {
	var value any
	s.must(json.Unmarshal([]byte(text), &value))
	s.addFields(source, ".", value)
}

// addFields adds the path and type of a JSON value, and of every value inside it.
func (s *surface) addFields(source, path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			s.addFields(source, strings.TrimSuffix(path, ".")+"."+key, field)
		}
	case []any:
		s.add("json", source, path, "list")
		for _, element := range value {
			s.addFields(source, path+"[]", element)
		}
	case float64:
		s.add("json", source, path, "number")
	case string:
		s.add("json", source, path, "string")
	case bool:
		s.add("json", source, path, "boolean")
	}
}
