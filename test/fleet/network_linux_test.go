package fleet_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/stats"
)

// hub is the test's own address on a network.
const hub = "192.0.2.254"

// A network is a bridge in the test's namespace, which leads nowhere else, and machines on it.
type network struct {
	*testing.T
	machines []*machine
}

func newNetwork(t *testing.T) *network {
	if interfaces, err := net.Interfaces(); err != nil || len(interfaces) != 1 || os.Getuid() != 0 {
		kit.Lack(t, "cannot make network namespaces, which needs root and iproute2")
	}
	run(t, "ip", "link", "add", "hub", "type", "bridge")
	t.Cleanup(func() { run(t, "ip", "link", "del", "hub") })
	run(t, "ip", "address", "add", hub+"/24", "dev", "hub")
	run(t, "ip", "link", "set", "hub", "address", "02:00:00:00:00:fe", "up") // or it would change as machines come
	return &network{T: t}
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v: %s", args, err, &complaints)
	}
	return string(out)
}

// serve returns the URL at which the machines reach h.
func (n *network) serve(h http.Handler) string {
	ln, err := net.Listen("tcp", hub+":0")
	kit.Check(n, err)
	server := &http.Server{Handler: h}
	go func() { _ = server.Serve(ln) }()
	n.Cleanup(func() { kit.Check(n, server.Close()) })
	return "http://" + ln.Addr().String()
}

// A machine is a network namespace.
type machine struct {
	*testing.T
	ip string
	// enter runs the rest of a command in it.
	enter []string
}

func (n *network) addMachine() *machine {
	holder := exec.Command("sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	kit.Start(n, holder)
	pid, link := strconv.Itoa(holder.Process.Pid), fmt.Sprint("to", len(n.machines))
	m := &machine{n.T, fmt.Sprint("192.0.2.", len(n.machines)+1), []string{"nsenter", "--net", "--target", pid}}
	run(n, "ip", "link", "add", link, "master", "hub", "up", "type", "veth", "peer", "name", "eth0", "netns", pid)
	n.Cleanup(func() { run(n, "ip", "link", "del", link) })
	m.run("ip", "address", "add", m.ip+"/24", "dev", "eth0")
	m.run("ip", "link", "set", "eth0", "up")
	m.run("ip", "link", "set", "lo", "up")
	n.machines = append(n.machines, m)
	return m
}

func (m *machine) command(args ...string) *exec.Cmd {
	cmd := exec.Command(m.enter[0], append(m.enter[1:], args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (m *machine) run(args ...string) { run(m, m.command(args...).Args...) }

// cut has the packets between two machines lost without a word, until mend is called.
func cut(a, b *machine) (mend func()) {
	a.run("ip", "neighbour", "replace", b.ip, "lladdr", "02:00:00:00:00:00", "dev", "eth0")
	b.run("ip", "neighbour", "replace", a.ip, "lladdr", "02:00:00:00:00:00", "dev", "eth0")
	return func() {
		a.run("ip", "neighbour", "del", b.ip, "dev", "eth0")
		b.run("ip", "neighbour", "del", a.ip, "dev", "eth0")
	}
}

// get returns the body of a successful reply of the machine's daemon.
func (m *machine) get(path string, header http.Header) ([]byte, error) {
	req, err := http.NewRequestWithContext(m.Context(), http.MethodGet, "http://"+m.ip+":8480"+path, nil)
	if err != nil {
		return nil, err
	}
	req.Header = header
	resp, err := direct.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode/100 != 2 {
		return nil, fmt.Errorf("%s: %s", resp.Status, body)
	}
	return body, err
}

func (m *machine) stats(header http.Header) (s stats.Stats, err error) {
	body, err := m.get("/stats", header)
	if err == nil {
		err = json.Unmarshal(body, &s)
	}
	return s, err
}

// direct takes no proxy from the environment.
var direct = &http.Transport{DisableKeepAlives: true}

// awaitMembers waits until each of machines knows so many members.
func awaitMembers(count int, header http.Header, machines ...*machine) {
	for _, m := range machines {
		kit.Eventually(m, fmt.Sprintf("%s to know %d members", m.ip, count), func() bool {
			s, err := m.stats(header)
			return err == nil && len(s.Cluster.Members) == count
		})
	}
}
