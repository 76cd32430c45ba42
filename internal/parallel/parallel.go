// Package parallel spreads work over goroutines in such a way that a panic on any of
// them reaches the caller, as if the work had been done there.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Run calls work on n goroutines, the caller's among them, and waits for all. If one
// panics, or ends its goroutine as a failing test does, Run then does the same.
func Run(n int, work func()) {
	var others sync.WaitGroup
	var first atomic.Pointer[func()]
	defer func() {
		others.Wait()
		if repeat := first.Load(); repeat != nil {
			(*repeat)()
		}
	}()
	for range n - 1 {
		others.Go(func() {
			repeat := runtime.Goexit
			defer func() {
				if value := recover(); value != nil {
					repeat = func() { panic(value) }
				}
				if repeat != nil {
					first.CompareAndSwap(nil, &repeat)
				}
			}()
			work()
			repeat = nil
		})
	}
	work()
}

// Each calls work once for each index below n, on all cores, and panics as [Run]
// does. After a panic, no further index is started.
func Each(n int, work func(i int)) {
	var next atomic.Int64
	Run(min(runtime.GOMAXPROCS(0), n), func() {
		defer next.Store(int64(n))
		for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
			work(int(i))
		}
	})
}
