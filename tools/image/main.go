// Image writes a container image of the command, as an archive that docker load, podman load and crane push take.
package main

import (
	"archive/tar"
	"bytes"
	"encoding/pem"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"golang.org/x/crypto/x509roots/fallback/bundle"
)

// user is a number, so that Kubernetes can see that it is not root.
const user = 65532

func main() {
	command := flag.String("command", "", "the static `binary`")
	arch := flag.String("arch", "amd64", "its architecture")
	tag := flag.String("tag", "tiercache:latest", "the image's name")
	out := flag.String("o", "", "the `archive` to write")
	flag.Parse()
	if err := write(*out, *command, *arch, *tag); err != nil {
		log.Fatal(err)
	}
}

func write(out, command, arch, tag string) error {
	reference, err := name.NewTag(tag)
	if err != nil {
		return err
	}
	files, err := pack(command)
	if err != nil {
		return err
	}
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(files)), nil })
	if err != nil {
		return err
	}
	image, err := mutate.ConfigFile(empty.Image, &v1.ConfigFile{OS: "linux", Architecture: arch, RootFS: v1.RootFS{Type: "layers"}, Config: v1.Config{
		User:       fmt.Sprintf("%d:%[1]d", user),
		Env:        []string{"PATH=/usr/bin", "HOME=/var/cache/tiercache", "XDG_CACHE_HOME=/var/cache"},
		Entrypoint: []string{"/usr/bin/tiercache"},
		Cmd:        []string{"serve", "--config", "/etc/tiercache/tiercache.yaml"},
	}})
	if err != nil {
		return err
	}
	if image, err = mutate.AppendLayers(image, layer); err != nil {
		return err
	}
	return tarball.WriteToFile(out, reference, image)
}

// pack returns the file system as a tar. It has no times, so the same binary gives the same image.
func pack(command string) ([]byte, error) {
	binary, err := os.ReadFile(command)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, file := range []struct {
		name  string
		mode  int64
		owner int
		data  []byte
	}{
		{name: "etc/", mode: 0o755},
		{name: "etc/passwd", mode: 0o644, data: fmt.Appendf(nil, "tiercache:x:%d:%[1]d::/var/cache/tiercache:\n", user)},
		{name: "etc/group", mode: 0o644, data: fmt.Appendf(nil, "tiercache:x:%d:\n", user)},
		{name: "etc/ssl/", mode: 0o755},
		{name: "etc/ssl/certs/", mode: 0o755},
		{name: "etc/ssl/certs/ca-certificates.crt", mode: 0o644, data: roots()},
		{name: "tmp/", mode: 0o1777},
		{name: "usr/", mode: 0o755},
		{name: "usr/bin/", mode: 0o755},
		{name: "usr/bin/tiercache", mode: 0o755, data: binary},
		{name: "var/", mode: 0o755},
		{name: "var/cache/", mode: 0o755},
		{name: "var/cache/tiercache/", mode: 0o700, owner: user},
	} {
		header := tar.Header{Typeflag: tar.TypeReg, Name: file.name, Mode: file.mode, Uid: file.owner, Gid: file.owner, Size: int64(len(file.data))}
		if strings.HasSuffix(file.name, "/") {
			header.Typeflag = tar.TypeDir
		}
		if err := w.WriteHeader(&header); err != nil {
			return nil, err
		} else if _, err := w.Write(file.data); err != nil {
			return nil, err
		}
	}
	err = w.Close()
	return out.Bytes(), err
}

// roots returns Mozilla's, and not the build machine's, which may have private ones.
func roots() (text []byte) {
	for root := range bundle.Roots() {
		if root.Constraint == nil { // a PEM file could not carry it
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
		}
	}
	return text
}
