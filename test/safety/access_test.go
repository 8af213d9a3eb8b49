package safety_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/httpapi"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestAPortAdmitsOnlyTheUsersThatAreNamed(t *testing.T) {
	if os.Geteuid() != 0 {
		kit.Lack(t, "only root can act as another user")
	}
	asNobody := func(program string, args ...string) string {
		cmd := exec.Command(kit.Program(t, program, "apt-get install curl xrootd-client"), args...)
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		out, _ := cmd.CombinedOutput()
		return string(out)
	}
	for users, admitted := range map[string]bool{"[]": false, "[12345]": false, "[12345, 65534]": true, "nobody": true, "all": true} {
		store, dir := directory(t, "f")
		d := serve(t, "", "origins: {o: {writable: true, revalidate: never}}", "local_users: "+users, tiercache.WithStore("o", store))
		d.want(http.StatusOK, http.MethodGet, d.http+"/data/o/f") // so that the quick path could answer
		for front, got := range map[string]string{
			"HTTP":  asNobody("curl", "-s", d.http+"/data/o/f"),
			"S3":    asNobody("curl", "-s", d.s3+"/o/f"),
			"xroot": asNobody("xrdfs", d.xroot, "cat", "/o/f"),
		} {
			if admitted != strings.Contains(got, "secret") || admitted == strings.Contains(got, "server.local_users") {
				t.Errorf("with local_users: %s, %s gives %q", users, front, got)
			}
		}
		if got := asNobody("curl", "-s", d.http+"/healthz"); got != "ok\n" {
			t.Errorf("the probe gives %q", got)
		}
		asNobody("curl", "-s", "-X", "DELETE", d.http+"/data/o/f")
		if _, err := os.Stat(dir + "/f"); admitted == (err == nil) {
			t.Errorf("with local_users: %s, the file after a DELETE: %v", users, err)
		}
	}
}

func TestAMountsPortsServeOnlyWhatIsMounted(t *testing.T) {
	store, _ := directory(t, "in/f", "inner/f", "out")
	d := serve(t, "o/in", "origins: {o: {writable: true}, p: {}}", "listing: true", tiercache.WithStore("o", store), tiercache.WithStore("p", store))
	for _, url := range []string{d.http + "/data/o/in/f", d.http + "/data/o/in/", d.http + "/stats", d.s3 + "/o/in/f", d.s3 + "/o?prefix=in/"} {
		d.want(http.StatusOK, http.MethodGet, url)
	}
	for _, path := range []string{"/o/out", "/o/inner/f", "/o/", "/p/in/f"} {
		for _, route := range []string{d.http + "/data", d.http + "/admin/list", d.http + "/stats/files", d.s3} {
			d.want(http.StatusForbidden, http.MethodGet, route+path)
		}
	}
	d.want(http.StatusForbidden, http.MethodGet, d.s3+"/o?prefix=in")
	d.want(http.StatusForbidden, http.MethodGet, d.s3+"/o//in/f")
	d.want(http.StatusForbidden, http.MethodDelete, d.s3+"/o/out")
	if _, progress := d.do(http.MethodPost, d.http+"/admin/warm", `{"globs": ["o/**", "o/in/**"]}`); !strings.Contains(progress, `"done_files":1,`) || strings.Contains(progress, "inner") {
		t.Errorf("a warm gives %s", progress)
	}
}

func TestAnEmbeddersHandlerServesDataAndAdminOnlyIfAsked(t *testing.T) {
	store, _ := directory(t, "f")
	c, _ := open(t, t.TempDir(), "origins: {o: {}}", tiercache.WithStore("o", store))
	for _, opts := range []httpapi.Options{{}, {Data: true}, {Admin: true}} {
		routes, err := httpapi.New(c, opts)
		kit.Check(t, err)
		for path, served := range map[string]bool{"/stats": true, "/data/o/f": opts.Data, "/admin/damaged": opts.Admin} {
			reply := httptest.NewRecorder()
			routes.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "http://localhost"+path, nil))
			if served != (reply.Code == http.StatusOK) {
				t.Errorf("with %+v, %s gives %d", opts, path, reply.Code)
			}
		}
	}
}
