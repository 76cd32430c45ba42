package parallel

import (
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEachVisitsEveryIndexOnce(t *testing.T) {
	for _, n := range []int{0, 1, 2, 1000} {
		visits := make([]int32, n)
		Each(n, func(i int) { atomic.AddInt32(&visits[i], 1) })
		for _, count := range visits {
			require.EqualValues(t, 1, count)
		}
	}
}

func TestAPanicOnAnyGoroutineReachesTheCaller(t *testing.T) {
	for guilty := range int32(4) {
		var started, ended atomic.Int32
		require.PanicsWithValue(t, "boom", func() {
			Run(4, func() {
				defer ended.Add(1)
				if started.Add(1)-1 == guilty {
					panic("boom")
				}
			})
		})
		require.EqualValues(t, 4, ended.Load())
	}
}

func TestAnEndedGoroutineEndsTheCaller(t *testing.T) {
	for guilty := range int32(4) {
		var started atomic.Int32
		returned := make(chan bool)
		go func() {
			defer close(returned)
			Run(4, func() {
				if started.Add(1)-1 == guilty {
					runtime.Goexit()
				}
			})
			returned <- true
		}()
		require.False(t, <-returned)
	}
}
