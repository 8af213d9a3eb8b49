package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

func mounted(t *trial) (rates []float64, err error) {
	for range 2 {
		seconds, err := timed(func() error { return t.readMounted(0) })
		if err != nil {
			return nil, err
		}
		rates = append(rates, float64(t.size)/1e6/seconds)
	}
	return rates, nil
}

// mapped reads random pages of a cached file through a mapping, as Lucene does: first while the kernel
// has none of them, and then for ten seconds once it has all. It also gives the memory that all this takes.
func mapped(t *trial) ([]float64, error) {
	if err := t.readMounted(0); err != nil {
		return nil, err
	}
	f, err := os.Open(filepath.Join(t.Mount, t.names[0]))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := kit.PageOut(f.Name()); err != nil {
		return nil, err
	}
	mapping, err := syscall.Mmap(int(f.Fd()), 0, int(t.size), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	defer func() { _ = syscall.Munmap(mapping) }()
	want, _ := source.Parse(t.names[0])
	order := rand.New(rand.NewPCG(1, 1)).Perm(len(mapping) / (4 * kib))
	pass := func() (microseconds float64) {
		began := time.Now()
		for _, page := range order {
			want.Check(mapping[page*4*kib:][:4*kib], int64(page)*4*kib, func(at int64) { err = fmt.Errorf("byte %d is wrong", at) })
		}
		return 1e6 * time.Since(began).Seconds() / float64(len(order))
	}
	first, again := pass(), 0.0
	for began := time.Now(); time.Since(began) < 10*time.Second; {
		again = pass()
	}
	local, localErr := kit.InPageCache(t.Dir)
	shown, shownErr := kit.InPageCache(f.Name())
	return []float64{first, again, float64(t.memory()+local+shown) / float64(t.size)}, errors.Join(err, localErr, shownErr)
}
