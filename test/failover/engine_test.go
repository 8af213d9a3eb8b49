package failover_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/tiercache/tiercache"
)

// An engine uses a shard as Lucene would, and believes that it is the only writer.
// It lasts as long as its process.
type engine struct {
	node
	sim    *simulation
	host   *host
	random *rand.Rand

	recovered bool
	head      *attempt // nil before the first commit
	// pending has the files for its next commit, with their bytes.
	pending map[string]string
}

// run has the engine take turns until its process ends.
func (e *engine) run(life context.Context, turn func(context.Context)) {
	for life.Err() == nil && !e.sim.over.Load() {
		ctx, cancel := context.WithCancel(life)
		e.host.interrupt = cancel
		turn(ctx)
		cancel()
		e.sim.send(life, e.host, request{op: "think"})
	}
}

// plainTurn is that of an engine that uses Commit and Recover.
func (e *engine) plainTurn(ctx context.Context) {
	switch n := e.random.IntN(20); {
	case !e.recovered || n < 1:
		e.recover(ctx)
	case n < 8:
		e.add(ctx, e.freeName())
	case n < 15:
		e.commit(ctx)
	case n < 17:
		e.adopt(ctx)
	default:
		e.remove(ctx, e.freeName())
	}
}

// freeName returns one of a few names, which the engine's head does not have.
func (e *engine) freeName() string {
	for {
		if name := fmt.Sprint("_", e.random.IntN(5)); e.head.content()[name] == "" {
			return name
		}
	}
}

func (e *engine) recover(ctx context.Context) {
	floor, faults := e.sim.newest(), e.host.faults
	c, err := e.Recover(ctx)
	e.sim.recoveries.Add(1)
	e.sim.logf("%v recovers %s: %v", e.host, c.Metadata, err)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return
	}
	got := e.sim.attempt(c)
	if (err != nil || e.host.faults == faults) && !got.includes(floor) {
		e.sim.failf("%v recovered %v, though %v had been acknowledged", e.host, got, floor)
	}
	for _, a := range e.host.unsure {
		if !got.includes(a) {
			e.sim.void(a)
		}
	}
	e.sim.acknowledge(got)
	e.host.unsure, e.recovered, e.head = nil, true, got
	// Of the files that it wrote, it keeps those that no other has displaced.
	maps.DeleteFunc(e.pending, func(name, data string) bool { return got.content()[name] != "" || !e.host.wrote[data] })
	if e.random.IntN(2) == 0 {
		for _, name := range e.strays(ctx) {
			e.remove(ctx, name)
		}
	}
}

// strays lists the files that neither its head nor its next commit names.
func (e *engine) strays(ctx context.Context) []string {
	names, _ := e.List(ctx)
	return slices.DeleteFunc(names, func(name string) bool { return e.head.content()[name] != "" || e.pending[name] != "" })
}

func (e *engine) add(ctx context.Context, name string) {
	data := e.sim.unique(e.host)
	delete(e.pending, name)
	err := e.write(ctx, name, data)
	if errors.Is(err, fs.ErrExist) {
		e.remove(ctx, name)
		err = e.write(ctx, name, data)
	}
	e.sim.logf("%v writes %s to %s: %v", e.host, data, name, err)
	if err == nil {
		e.pending[name], e.host.wrote[data] = data, true
	}
}

// adopt takes on a file of an older commit, or one that another node has uploaded.
func (e *engine) adopt(ctx context.Context) {
	if names := e.strays(ctx); len(names) > 0 {
		name := names[e.random.IntN(len(names))]
		if data, err := e.read(name); err == nil {
			e.sim.logf("%v reads %s from %s", e.host, data, name)
			e.pending[name] = data
		}
	}
}

func (e *engine) remove(ctx context.Context, name string) {
	delete(e.pending, name)
	e.sim.logf("%v removes %s: %v", e.host, name, e.Remove(ctx, name))
}

func (e *engine) commit(ctx context.Context) {
	files := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(e.head.content())) {
		if e.random.IntN(3) > 0 {
			files[name] = e.head.files[name]
		}
	}
	for _, name := range slices.Sorted(maps.Keys(e.pending)) {
		if len(files) < 4 {
			files[name] = e.pending[name]
		}
	}
	a := e.sim.propose(e.host, e.head, files)
	c, err := e.Commit(ctx, slices.Collect(maps.Keys(files)), tiercache.WithMetadata([]byte(a.name)))
	e.sim.logf("%v commits %v on %v with %v: %v", e.host, a, e.head, files, err)
	switch {
	case err == nil:
		e.sim.acknowledge(e.sim.attempt(c))
		e.head, e.host.unsure = a, nil
		clear(e.pending)
		return
	case errors.Is(err, tiercache.ErrCommitConflict):
		e.sim.void(a)
	default:
		e.host.unsure = append(e.host.unsure, a)
	}
	e.recovered = e.random.IntN(4) == 0 // or else it tries again at once
	if e.random.IntN(2) == 0 {
		for _, name := range slices.Sorted(maps.Keys(e.pending)) {
			e.remove(ctx, name)
		}
	}
}

// retain runs retention beside the engine.
func (e *engine) retain(life context.Context) {
	for life.Err() == nil && !e.sim.over.Load() {
		_ = e.cache.RunLifecycle(life)
		e.sim.send(life, e.host, request{op: "wait"})
	}
}
