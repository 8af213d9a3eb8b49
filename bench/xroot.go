package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// startXrootOrigin makes the trial's origin a stock server, behind a link with the usual latency and bandwidth.
func (t *trial) startXrootOrigin(root string) (stop func(), err error) {
	ports, err := freePorts(1)
	if err != nil {
		return nil, err
	}
	s := setup{Port: ports[0], Dir: filepath.Join(root, "origin"), Run: filepath.Join(root, "origin-run")}
	path := filepath.Join(s.Dir, "b", t.names[0])
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.Mkdir(s.Run, 0o755), t.writeFile(path), os.Chtimes(path, time.Time{}, source.Modified)); err != nil {
		return nil, err
	}
	syscall.Sync()
	link, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	t.Origin = link.Addr().String()
	server := "127.0.0.1:" + s.Port
	go kit.Relay(link, server, t.origin.Latency, t.origin.Bandwidth)
	_, stopServer, err := cache{config: xrootdConfig, command: asXrootd}.start(s, func() bool { return kit.Listening(server) })
	if err != nil {
		return nil, errors.Join(err, link.Close())
	}
	return func() { _ = link.Close(); stopServer() }, nil
}

func (t *trial) writeFile(path string) error {
	content, _ := source.Parse(t.names[0])
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, io.NewSectionReader(content, 0, t.size))
	return errors.Join(err, f.Close())
}

// vectorReads takes a URL and a size, and prints how many reads of 256 × 4 KiB it made in a second, one at a time.
const vectorReads = `
import random, sys, time
from XRootD import client
f = client.File()
assert f.open(sys.argv[1])[0].ok
vectors = [[(4096 * page, 4096) for page in sorted(random.sample(range(int(sys.argv[2]) // 4096), 256))] for _ in range(1000)]
began = time.time()
for v in vectors:
    assert f.vector_read(v)[1].size == 1 << 20
print(len(vectors) / (time.time() - began))
f.close()
`

// xroot times xrdcp into nothing, and checks the bytes of a copy of its own.
func xroot(t *trial) (values []float64, err error) {
	url := fmt.Sprintf("root://127.0.0.1:%s//b/%s", t.Port, t.names[0])
	rate := func() float64 {
		seconds, copyErr := timed(exec.CommandContext(t.ctx, "xrdcp", "-sf", url, os.DevNull).Run)
		err = errors.Join(err, copyErr)
		return float64(t.size) / 1e6 / seconds
	}
	cold := rate()
	checked := exec.CommandContext(t.ctx, "xrdcp", "-s", url, "-")
	out, _ := checked.StdoutPipe()
	if err := errors.Join(err, checked.Start(), t.check(out, 0, 0, t.size), out.Close(), checked.Wait()); err != nil {
		return nil, err
	}
	syscall.Sync()
	time.Sleep(3 * time.Second)
	hot := (rate() + rate() + rate()) / 3
	said, vectorErr := exec.CommandContext(t.ctx, "/usr/bin/python3", "-c", vectorReads, url, strconv.FormatInt(t.size, 10)).Output()
	vectors, parseErr := strconv.ParseFloat(strings.TrimSpace(string(said)), 64)
	return []float64{cold, hot, vectors}, errors.Join(err, vectorErr, parseErr)
}
