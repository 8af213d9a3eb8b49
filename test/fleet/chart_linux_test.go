package fleet_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func kubernetes(name string) string { return filepath.Join(kit.Root(), "bin/kubernetes/bin", name) }

// startKubernetes starts an API server on loopback, and the controllers that make a StatefulSet's pods.
func startKubernetes(t *testing.T) {
	kit.Program(t, "kubernetes/bin/helm", "run make bin/kubernetes")
	if _, err := os.Stat(kubernetes("kube-apiserver")); err != nil {
		t.Skip("the API server is conda-forge's: install micromamba, and make bin/kubernetes anew")
	}
	dir, store, api := t.TempDir(), "http://"+kit.FreeAddress(t), kit.FreeAddress(t)
	start := func(name string, args ...string) {
		cmd := exec.Command(kubernetes(name), args...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		kit.Start(t, cmd)
	}
	run(t, "openssl", "genrsa", "-out", dir+"/key")
	kit.WriteFile(t, dir+"/tokens", []byte("token,admin,1,system:masters\n"))
	kit.WriteFile(t, dir+"/config", fmt.Appendf(nil, `
current-context: c
contexts: [{name: c, context: {cluster: c, user: u, namespace: cache}}]
clusters: [{name: c, cluster: {server: "https://%s", insecure-skip-tls-verify: true}}]
users: [{name: u, user: {token: token}}]
`, api))
	t.Setenv("KUBECONFIG", dir+"/config")
	t.Setenv("HOME", dir)
	start("etcd", "--unsafe-no-fsync", "--listen-client-urls", store, "--advertise-client-urls", store, "--listen-peer-urls", "http://"+kit.FreeAddress(t))
	start("kube-apiserver", "--etcd-servers", store, "--bind-address", "127.0.0.1", "--secure-port", strings.TrimPrefix(api, "127.0.0.1:"),
		"--advertise-address", hub, "--cert-dir", "certs", "--token-auth-file", "tokens", "--service-cluster-ip-range", "198.51.100.0/24",
		"--service-account-issuer", "test", "--service-account-key-file", "key", "--service-account-signing-key-file", "key")
	kit.Eventually(t, "the API server", func() bool {
		return kit.Listening(api) && exec.Command(kubernetes("kubectl"), "get", "--raw", "/readyz").Run() == nil
	})
	start("kube-controller-manager", "--kubeconfig", "config", "--secure-port", "0", "--leader-elect=false", "--controllers", "statefulset")
	run(t, kubernetes("kubectl"), "create", "namespace", "cache")
	run(t, kubernetes("kubectl"), "label", "namespace", "cache", "pod-security.kubernetes.io/enforce=restricted")
}

func get[T any](t *testing.T, what ...string) (object T) {
	t.Helper()
	kit.Check(t, json.Unmarshal([]byte(run(t, append([]string{kubernetes("kubectl"), "get", "-o", "json"}, what...)...)), &object))
	return object
}

type (
	secretData struct{ Data map[string][]byte }
	probe      struct{ HTTPGet struct{ Path string } }
	pod        struct {
		Spec struct {
			Subdomain       string
			SecurityContext struct{ RunAsUser, FSGroup int }
			Containers      []struct {
				Args                                        []string
				VolumeMounts                                []struct{ Name, MountPath string }
				StartupProbe, LivenessProbe, ReadinessProbe probe
			}
			Volumes []struct {
				Name      string
				ConfigMap struct{ Name string }
				Secret    struct {
					SecretName  string
					DefaultMode os.FileMode
				}
			}
		}
	}
	image struct {
		layer  string
		Config struct {
			User            string
			Env, Entrypoint []string
		}
	}
)

func buildImage(t *testing.T) (built image) {
	dir := t.TempDir()
	build := exec.Command("go", "build", "-ldflags=-s", "-o", dir, "./cmd/tiercache")
	build.Dir, build.Env, build.Stderr = kit.Root(), append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	kit.Check(t, build.Run())
	run(t, kit.Program(t, "image", "run make bin/image"), "-command", dir+"/tiercache", "-o", dir+"/image")
	run(t, "tar", "-C", dir, "-xf", dir+"/image")
	var manifest []struct {
		Config string
		Layers []string
	}
	kit.Check(t, json.Unmarshal([]byte(run(t, "cat", dir+"/manifest.json")), &manifest))
	kit.Check(t, json.Unmarshal([]byte(run(t, "cat", filepath.Join(dir, manifest[0].Config))), &built))
	built.layer = filepath.Join(dir, manifest[0].Layers[0])
	return built
}

// runPod does a kubelet's work: it lays out the image and the volumes, and starts the container. hosts stands for the cluster's DNS.
func runPod(m *machine, p pod, im image, hosts string) *exec.Cmd {
	t, root, container, ids := m.T, kit.PublicDir(m), p.Spec.Containers[0], p.Spec.SecurityContext
	run(t, "tar", "-C", root, "-xf", im.layer)
	kit.WriteFile(t, root+"/etc/hosts", []byte(hosts))
	kit.Check(t, os.Chmod(root+"/etc/hosts", 0o644))
	script := "cd " + root + " && mkdir proc && mount -t proc proc proc"
	for _, mount := range container.VolumeMounts {
		dir := root + mount.MountPath
		kit.Check(t, os.MkdirAll(dir, 0o755))
		for _, v := range p.Spec.Volumes {
			switch {
			case v.Name != mount.Name:
			case v.ConfigMap.Name != "":
				for name, text := range get[struct{ Data map[string]string }](t, "configmap", v.ConfigMap.Name).Data {
					kit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
				}
			case v.Secret.SecretName != "":
				for name, data := range get[secretData](t, "secret", v.Secret.SecretName).Data {
					kit.Check(t, os.WriteFile(filepath.Join(dir, name), data, v.Secret.DefaultMode))
					kit.Check(t, os.Chown(filepath.Join(dir, name), 0, ids.FSGroup))
				}
			default:
				script += fmt.Sprintf(" && mount -t tmpfs -o size=200m,mode=2775,gid=%d volume %s", ids.FSGroup, dir)
			}
		}
	}
	script += fmt.Sprintf(` && mount --rbind . . && mount -o remount,bind,ro %s && exec env -i %s %s --userspec %s %[1]s "$@"`,
		root, strings.Join(im.Config.Env, " "), kit.Program(t, "chroot", "it is in coreutils"), im.Config.User)
	args := slices.Concat([]string{"unshare", "--mount", "sh", "-c", script, "pod"}, im.Config.Entrypoint, container.Args)
	args[slices.Index(args, "$(POD_IP)")] = m.ip
	cmd := m.command(args...)
	cmd.Stderr = t.Output()
	kit.Start(t, cmd)
	for _, probe := range []probe{container.StartupProbe, container.LivenessProbe, container.ReadinessProbe} {
		kit.Eventually(t, "a probe to pass", func() bool {
			_, err := m.get(probe.HTTPGet.Path, http.Header{})
			return err == nil
		})
	}
	if status := run(t, "cat", fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)); ids.RunAsUser == 0 || !strings.Contains(status, fmt.Sprintf("Uid:\t%d\t", ids.RunAsUser)) {
		t.Errorf("the image does not run as the pod's user %d: %s", ids.RunAsUser, status)
	}
	return cmd
}

func TestTheChartRunsTheImage(t *testing.T) {
	n, origin, data := newNetwork(t), new(kit.Origin), kit.Data(1, 20*mib)
	im := buildImage(t)
	startKubernetes(t)
	origin.Put("f", data)
	chart := filepath.Join(kit.Root(), "deploy/helm/tiercache")
	install := []string{kubernetes("helm"), "upgrade", "--install", "lake", chart, "--set", "s3.enabled=true,config.origins.o.url=" + n.serve(origin)}
	run(t, install...)
	secrets := get[secretData](t, "secret", "lake-tiercache").Data

	// The operator's own definitions are not to be had here, so these take any spec.
	for _, kind := range []string{"PodMonitor", "PrometheusRule"} {
		path := filepath.Join(t.TempDir(), "definition")
		kit.WriteFile(t, path, fmt.Appendf(nil, `
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: %[2]ss.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: %[1]s, plural: %[2]ss}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]
`, kind, strings.ToLower(kind)))
		run(t, kubernetes("kubectl"), "apply", "-f", path)
		kit.Eventually(t, "a definition", func() bool { return exec.Command(kubernetes("kubectl"), "get", kind).Run() == nil })
	}
	run(t, append(install, "--set", "monitoring.enabled=true,monitoring.labels.release=prometheus")...)
	if rules := run(t, kubernetes("kubectl"), "get", "prometheusrule", "-l", "release=prometheus", "-o", "yaml"); !strings.Contains(rules, "alert: TiercacheDown") {
		t.Errorf("the alerts are missing: %s", rules)
	}
	if kept := get[secretData](t, "secret", "lake-tiercache").Data; !bytes.Equal(kept["cluster"], secrets["cluster"]) {
		t.Error("an upgrade has changed the secret")
	}

	var pods []pod
	kit.Eventually(t, "three pods to be admitted", func() bool {
		pods = get[struct{ Items []pod }](t, "pods").Items
		return len(pods) == 3
	})
	hosts := ""
	for _, p := range pods {
		hosts += fmt.Sprintf("%s %s.cache.svc\n", n.addMachine().ip, p.Spec.Subdomain)
	}
	run(t, kubernetes("kubectl"), "get", "service", pods[0].Spec.Subdomain)
	var last *exec.Cmd
	for i, p := range pods {
		last = runPod(n.machines[i], p, im, hosts)
	}
	token := http.Header{"Authorization": {"Bearer " + string(secrets["read-token"])}}
	awaitMembers(3, token, n.machines...)
	var downloaded int64
	for _, m := range n.machines {
		if _, err := m.get("/data/o/f", http.Header{}); err == nil {
			t.Error("a read needs no token")
		}
		if got, err := m.get("/data/o/f", token); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%s gave %d bytes, and %v", m.ip, len(got), err)
		}
	}
	for _, m := range n.machines {
		s, err := m.stats(token)
		kit.Check(t, err)
		downloaded += s.Tier3.DownloadedBytes
	}
	if downloaded > 21*mib {
		t.Errorf("the pods downloaded %d bytes of a file of %d", downloaded, len(data))
	}
	kit.Check(t, last.Process.Signal(syscall.SIGTERM))
	kit.Check(t, last.Wait())
}
