package e2e

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```(sh|yaml)\n(.*?)^```")
	codeSpan  = regexp.MustCompile("`[^`\n]+`")
	heading   = regexp.MustCompile(`(?m)^#+ (.*)`)
	pageLink  = regexp.MustCompile(`\]\(([^:)#]*)#?([^:)]*)\)`)
)

// threeHosts sets up the operator's guide: each host is a process that holds a network, a host name and
// a /run of its own, behind one router. `on HOST COMMANDS` runs there.
const threeHosts = `
declare -A host
on() { nsenter -t ${host[$1]} -n -m -u --wd="$PWD" bash -exc "$2"; }
echo 1 > /proc/sys/net/ipv4/ip_forward
for name in sea lax den; do
  unshare -nmu sleep infinity & host[$name]=$!
  until [ $(cat /proc/$!/comm) = sleep ]; do sleep 0.01; done
  ip link add $name up type veth peer name eth0 netns $!
  ip address add 192.0.2.254 peer 192.0.2.${#host[@]} dev $name
  on $name "hostname $name; mount -t tmpfs run /run; ip link set lo up; ip link set eth0 up
    ip address add 192.0.2.${#host[@]} peer 192.0.2.254 dev eth0; ip route add default via 192.0.2.254"
done
spoil() {
  ip link set $1 mtu 1280
  ethtool -K $1 tso off gso off tx-udp-segmentation off # or whole batches would be lost, not packets
  nft "add table ip lossy; add chain ip lossy arriving { type filter hook prerouting priority -450; }
    add rule ip lossy arriving iifname $1 numgen random mod 100 < 2 counter drop"
}
export -f spoil
spoil sea
on sea 'spoil eth0'
`

// atAFixedPath shows the test's folder at a path that is the same in every run. Go's build cache knows a
// package by its path, so the pages that compile the source would otherwise compile all of it each time.
const atAFixedPath = "mkdir /run/lab; mount --bind . /run/lab; cd /run/lab\n"

// scriptOf turns a page into a script. A YAML block is written to the file that its first line names, and loaded.
func scriptOf(l *lab, page string) (script string) {
	var loads string
	for _, block := range codeBlock.FindAllStringSubmatch(page, -1) {
		first, _, _ := strings.Cut(strings.TrimPrefix(block[2], "# "), "\n")
		hosts, remote := strings.CutPrefix(strings.Replace(first, "each host", "sea lax den", 1), "on ")
		switch text := block[2]; {
		case block[1] == "sh" && remote:
			script += fmt.Sprintf("for name in %s; do on $name \"$(cat <<'END'\n%sEND\n)\"; done\n", hosts, text)
		case block[1] == "sh":
			script += text
		case !strings.HasSuffix(first, ".yaml"):
			l.Errorf("a YAML block does not name its file: %s", first)
		default:
			script += fmt.Sprintf("cat > %s <<'END'\n%sEND\n", first, text)
			if strings.Contains(text, "\nnodes:") {
				loads += "icdnd directory pull " + first + "\n"
			} else if !strings.Contains(text, "\nbase:") { // the page runs a scenario itself
				loads = "icdnd check -c " + first + "\n" + loads
			}
		}
	}
	if script == "" {
		return ""
	}
	// The configs that the pages show are those of the node sea.
	return script + "[ -e network.yaml ] && icdnd directory add-node network.yaml sea public_key=$(icdnd keygen sea.key) || icdnd init\n" + loads
}

func pages(l *lab) map[string]string {
	paths, _ := filepath.Glob("../docs/*.md")
	texts := map[string]string{}
	for _, path := range append(paths, "../README.md") {
		text, err := os.ReadFile(path)
		l.must(err)
		texts[path] = string(text)
	}
	return texts
}

// Each page runs in an empty folder beside a copy of the source, in namespaces that end with it.
func TestThePagesCommandsAndConfigs(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	if l.needInstalled("unshare", "nsenter", "ip", "nft", "ethtool", "etcd", "dig", "curl", "python3"); testing.Short() || os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("this takes a while, and needs root for its namespaces")
	}
	const prepare = `cd ..; go build -o $0/bin/ ./cmd/icdnd; mkdir $0/icdn; tar c --exclude=node_modules --exclude=.git --exclude=dist . | tar x -C $0/icdn`
	if output, err := exec.CommandContext(t.Context(), "bash", "-ec", prepare, l.dir).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	for path, text := range pages(l) {
		name, script := filepath.Base(path), scriptOf(l, text)
		if script == "" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			setup := fmt.Sprintf("mkdir %s; cd %[1]s\n", name)
			switch name {
			case "README.md": // CI runs the tests itself, and the demo would not end
				setup, script = atAFixedPath+"cd icdn\n", strings.NewReplacer("go test ./...", "", "icdnd demo ", "icdnd demo --once ").Replace(script)
			case "plugins.md":
				setup = atAFixedPath
			case "operations.md":
				setup, script = setup+threeHosts, script+"cmp film files/film\non sea 'nft list ruleset' | grep 'packets [1-9]'\n"
			}
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			cmd := exec.CommandContext(ctx, "unshare", "-nmpf", "--mount-proc", "--kill-child", "bash", "-exc", "ip link set lo up; mount -t tmpfs run /run\n"+setup+script)
			cmd.Dir, cmd.Env = l.dir, append(os.Environ(), "PATH="+l.path("bin")+":"+os.Getenv("PATH"), "GOBIN="+l.path("bin"))
			output, err := cmd.CombinedOutput()
			if t.Logf("%s", output); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestThePagesLinksLeadSomewhere(t *testing.T) {
	texts := pages(newLab(t))
	for path, text := range texts {
		for _, link := range pageLink.FindAllStringSubmatch(codeSpan.ReplaceAllString(text, ""), -1) {
			target := filepath.Join(filepath.Dir(path), cmp.Or(link[1], filepath.Base(path)))
			anchored := slices.ContainsFunc(heading.FindAllStringSubmatch(texts[target], -1), func(h []string) bool {
				return strings.NewReplacer(" ", "-", "'", "").Replace(strings.ToLower(h[1])) == link[2]
			})
			if _, err := os.Stat(target); err != nil || link[2] != "" && !anchored {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}
