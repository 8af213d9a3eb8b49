package testkit

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// A Browser is one tab of a headless Chromium, driven through a pipe by the DevTools protocol.
type Browser struct {
	t       testing.TB
	out     *os.File
	in      *bufio.Reader
	session string
	calls   int
	// Downloads is the directory that they go to.
	Downloads string
}

// StartBrowser returns one with a window of that size.
func StartBrowser(t testing.TB, width, height int) *Browser {
	cmd := exec.Command(Program(t, "chromium", "apt-get install chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	theirIn, out, err := os.Pipe()
	Check(t, err)
	in, theirOut, err := os.Pipe()
	Check(t, err)
	b := &Browser{t: t, out: out, in: bufio.NewReader(in), Downloads: t.TempDir()}
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	Check(t, errors.Join(cmd.Start(), theirIn.Close(), theirOut.Close(), in.SetDeadline(time.Now().Add(5*time.Minute))))
	t.Cleanup(func() {
		_, _ = out.WriteString(`{"id": 0, "method": "Browser.close"}` + "\x00")
		defer time.AfterFunc(30*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = errors.Join(cmd.Wait(), out.Close(), in.Close())
	})
	b.Call("Browser.setDownloadBehavior", `{"behavior": "allow", "downloadPath": %q}`, b.Downloads)
	target := b.Call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.Call("Target.attachToTarget", `{"targetId": %q, "flatten": true}`, target).SessionID
	b.Call("Emulation.setDeviceMetricsOverride", `{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height)
	return b
}

// A BrowserResult has the fields of a reply that tests use.
type BrowserResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

// Call sends a command, whose parameters are JSON in a format string.
func (b *Browser) Call(method, params string, args ...any) BrowserResult {
	b.t.Helper()
	b.calls++
	_, err := fmt.Fprintf(b.out, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.calls, b.session, method, fmt.Sprintf(params, args...))
	Check(b.t, err)
	for {
		text, err := b.in.ReadBytes(0)
		Check(b.t, err)
		var reply struct {
			ID     int
			Result BrowserResult
		}
		Check(b.t, json.Unmarshal(text[:len(text)-1], &reply))
		if reply.ID == b.calls {
			return reply.Result
		}
	}
}

// Open loads a page.
func (b *Browser) Open(url string) { b.Call("Page.navigate", `{"url": %q}`, url) }

// Eval returns the value of a JavaScript expression as text, or "" if that fails. It counts as the user's own act.
func (b *Browser) Eval(expression string) string {
	script, _ := json.Marshal("String(" + expression + ")")
	return b.Call("Runtime.evaluate", `{"expression": %s, "userGesture": true}`, script).Result.Value
}

// Await returns once the value of expression contains want.
func (b *Browser) Await(expression, want string) {
	b.t.Helper()
	var got string
	defer func() {
		if !strings.Contains(got, want) {
			b.t.Logf("it is %.2000q", got)
		}
	}()
	Eventually(b.t, fmt.Sprintf("%s to have %q", expression, want), func() bool {
		got = b.Eval(expression)
		return strings.Contains(got, want)
	})
}
