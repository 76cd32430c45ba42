package enginetest

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// These tests run on pipes and on a clock that moves only when all goroutines wait. So
// they do not depend on the machine's load, and fail if a goroutine is left behind.

// A runningNode is an engine with a runner, which stops when the test ends.
type runningNode struct {
	*mazzaroth.Runner
	engine *mazzaroth.Engine
	stop   func() error
}

func runnerNetwork() mazzaroth.Config {
	return mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()}).Config()
}

func startNode(t *testing.T, config mazzaroth.Config, runnerConfig mazzaroth.RunnerConfig) *runningNode {
	n := &runningNode{engine: testkit.New(t, config)}
	var err error
	n.Runner, err = mazzaroth.NewRunner(n.engine, runnerConfig)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended := async(func() error { return n.Run(ctx) })
	n.stop = sync.OnceValue(func() error { cancel(); return <-ended })
	t.Cleanup(func() { _ = n.stop() })
	return n
}

func async(call func() error) <-chan error {
	ended := make(chan error, 1)
	go func() { ended <- call() }()
	return ended
}

// accept returns the far end of a new connection to the node, and what Serve will return.
func (n *runningNode) accept(peer mazzaroth.PeerID) (net.Conn, <-chan error) {
	near, far := net.Pipe()
	return far, async(func() error { return n.Serve(context.Background(), peer, near) })
}

func (n *runningNode) mine(m mazzaroth.Mining) <-chan error {
	return async(func() error { return n.Mine(context.Background(), m) })
}

// dialling returns a configuration that keeps a connection to whatever node to holds.
func dialling(name mazzaroth.PeerID, to *atomic.Pointer[runningNode]) mazzaroth.RunnerConfig {
	return mazzaroth.RunnerConfig{Peers: []mazzaroth.PeerID{"far"}, Dial: func(context.Context, mazzaroth.PeerID) (io.ReadWriteCloser, error) {
		if to.Load() == nil {
			return nil, testkit.ErrDisk
		}
		conn, _ := to.Load().accept(name)
		return conn, nil
	}}
}

func pointerTo(n *runningNode) *atomic.Pointer[runningNode] {
	p := new(atomic.Pointer[runningNode])
	p.Store(n)
	return p
}

func TestRunnersMineRelayAndAgree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var updates, mined atomic.Int64
		a := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{OnUpdate: func(u mazzaroth.Update) { updates.Add(int64(len(u.Added))) }})
		b := startNode(t, runnerNetwork(), dialling("b", pointerTo(a)))
		c := startNode(t, runnerNetwork(), dialling("c", pointerTo(b)))
		time.Sleep(time.Second)
		tx := testkit.Pay(t, a.engine.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{9}, Amount: 5})
		require.NoError(t, c.SubmitTx(tx))
		synctest.Wait()
		require.ErrorIs(t, a.SubmitTx(tx), mazzaroth.ErrDuplicate, "it came at once, by way of b")

		began := time.Now()
		mining := mazzaroth.Mining{Blocks: 30, Pace: time.Second, Workers: 1, OnBlock: func(*mazzaroth.Block) { mined.Add(1) }}
		first, second := a.mine(mining), c.mine(mining)
		require.NoError(t, errors.Join(<-first, <-second))
		require.InDelta(t, 30, time.Since(began).Seconds(), 15)
		time.Sleep(5 * time.Second)
		require.NoError(t, <-b.mine(mazzaroth.Mining{Blocks: 1}))
		synctest.Wait()
		for _, n := range []*runningNode{a, b, c} {
			require.Equal(t, b.engine.Best(), n.engine.Best())
			require.EqualValues(t, 5, testkit.Account(t, n.engine, mazzaroth.Address{9}).Balance)
		}
		require.EqualValues(t, []int64{60, 61}, []int64{mined.Load(), updates.Load()})
		require.Len(t, b.Progress().Peers, 2)
	})
}

func TestRunnerMinesOnlyWithItsPeersAndTheirChain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var far atomic.Pointer[runningNode]
		var failures atomic.Int64
		config := dialling("near", &far)
		config.OnHangUp = func(mazzaroth.PeerID, error) { failures.Add(1) }
		n := startNode(t, runnerNetwork(), config)
		sizes := make(chan uint64, 1000)
		ended := n.mine(mazzaroth.Mining{Pace: time.Second, OnBlock: func(b *mazzaroth.Block) { sizes <- b.Header.Size }})
		time.Sleep(5 * time.Minute)
		require.ErrorIs(t, n.Ready(), mazzaroth.ErrNoPeers)
		require.Empty(t, sizes)
		require.InDelta(t, 22, failures.Load(), 12, "it dials again, less and less often")

		ahead := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
		require.NoError(t, <-ahead.mine(mazzaroth.Mining{Blocks: 1500}))
		far.Store(ahead)
		require.Greater(t, <-sizes, uint64(1501))

		far.Store(nil)
		require.NoError(t, ahead.stop())
		synctest.Wait()
		size := n.engine.Best().Size
		time.Sleep(time.Minute)
		require.Equal(t, size, n.engine.Best().Size)
		n.SetMinPeers(0)
		time.Sleep(5 * time.Second)
		require.Greater(t, n.engine.Best().Size, size)

		require.NoError(t, n.stop())
		require.ErrorIs(t, <-ended, mazzaroth.ErrClosed)
		require.NoError(t, n.engine.ReadState(testkit.CheckRoot), "the engine stays open")
	})
}

// slowConn carries so many bytes a second towards its reader.
type slowConn struct {
	net.Conn
	rate int
}

func (c slowConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	time.Sleep(time.Duration(n) * time.Second / time.Duration(c.rate))
	return n, err
}

func TestRunnerDoesNotMineDuringALongCatchUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: testkit.NewAnything}).Config()
		ahead := startNode(t, config, mazzaroth.RunnerConfig{})
		for i := range 60 {
			testkit.Import(t, ahead.engine, testkit.MineTemplate(t, ahead.engine, mazzaroth.Address{}, binary.BigEndian.AppendUint32(make([]byte, 150<<10), uint32(i))))
		}
		n := startNode(t, config, mazzaroth.RunnerConfig{MinPeers: 1})
		conn, _ := ahead.accept("near")
		go n.Serve(t.Context(), "ahead", slowConn{conn, 512 << 10}) //nolint:errcheck // It ends with the test.
		began, ended := time.Now(), n.mine(mazzaroth.Mining{Blocks: 1})
		time.Sleep(10 * time.Second)
		require.ErrorIs(t, n.Ready(), mazzaroth.ErrBehind)
		require.NoError(t, <-ended)
		require.Greater(t, time.Since(began), 15*time.Second)
		require.EqualValues(t, 62, n.engine.Best().Size)
		require.Empty(t, n.engine.Unordered())
	})
}

// statusOf returns the first frame that a node sends to a new peer.
func statusOf(t *testing.T, n *runningNode) []byte {
	conn, _ := n.accept("curious")
	defer conn.Close()
	r := bufio.NewReader(conn)
	length, err := binary.ReadUvarint(r)
	require.NoError(t, err)
	message := make([]byte, length)
	_, err = io.ReadFull(r, message)
	require.NoError(t, err)
	return append(binary.AppendUvarint(nil, length), message...)
}

// repeat writes a frame every second until the connection ends.
func repeat(conn net.Conn, frame []byte) {
	for _, err := conn.Write(frame); err == nil; _, err = conn.Write(frame) {
		time.Sleep(time.Second)
	}
}

func TestAClaimAloneDoesNotStopTheMiner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ahead := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
		require.NoError(t, <-ahead.mine(mazzaroth.Mining{Blocks: 500}))
		claim, n := statusOf(t, ahead), startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
		n.mine(mazzaroth.Mining{Pace: time.Second})
		for i := range 50 { // A new liar every 4 seconds.
			conn, _ := n.accept(mazzaroth.PeerID(fmt.Sprint("liar", i)))
			go repeat(conn, claim)
			go io.Copy(io.Discard, conn) //nolint:errcheck // It ends with the connection.
			if time.Sleep(time.Second); i == 0 {
				require.ErrorIs(t, n.Ready(), mazzaroth.ErrBehind)
			}
			time.Sleep(3 * time.Second)
			require.NoError(t, conn.Close())
		}
		time.Sleep(2 * time.Second)
		require.Greater(t, n.engine.Best().Size, uint64(160))
	})
}

func TestRunnerHangsUpOnBadPeersAndGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
		honest := startNode(t, runnerNetwork(), dialling("honest", pointerTo(n)))
		status, foreign := statusOf(t, honest), statusOf(t, startNode(t, mazzaroth.Config{}, mazzaroth.RunnerConfig{}))
		reading := func(data []byte) func(net.Conn) {
			return func(conn net.Conn) {
				_, _ = conn.Write(data)
				_, _ = io.Copy(io.Discard, conn)
			}
		}
		for name, c := range map[mazzaroth.PeerID]struct {
			act     func(net.Conn)
			want    error
			offence bool
		}{
			"huge frame":      {reading(binary.AppendUvarint(nil, 1<<40)), mazzaroth.ErrTooLarge, true},
			"empty frame":     {reading([]byte{0}), mazzaroth.ErrEncoding, true},
			"garbage":         {reading([]byte{3, 0xff, 0xff, 0xff}), mazzaroth.ErrOffence, true},
			"another network": {reading(foreign), mazzaroth.ErrNetwork, true},
			"silent":          {reading(nil), mazzaroth.ErrStalled, false},
			"unfinished":      {reading(status[:9]), mazzaroth.ErrStalled, false},
			"never reads":     {func(conn net.Conn) { repeat(conn, status) }, mazzaroth.ErrStalled, false},
			"leaves":          {func(conn net.Conn) { _, _ = conn.Write(status[:9]); _ = conn.Close() }, nil, false},
			"trickles": {func(conn net.Conn) {
				go reading(binary.AppendUvarint(nil, 1000))(conn)
				time.Sleep(time.Second)
				repeat(conn, []byte{1})
			}, mazzaroth.ErrStalled, false},
		} {
			conn, ended := n.accept(name)
			go c.act(conn)
			began := time.Now()
			require.NoError(t, <-n.mine(mazzaroth.Mining{Blocks: 3, Pace: time.Second}))
			synctest.Wait()
			require.Equal(t, n.engine.Best(), honest.engine.Best(), name)

			err := <-ended
			require.True(t, err != nil && (c.want == nil || errors.Is(err, c.want)), "%s: %v", name, err)
			require.Equal(t, c.offence, errors.Is(err, mazzaroth.ErrOffence), name)
			require.Less(t, time.Since(began), 25*time.Second, name)
			time.Sleep(2 * time.Second)
			require.Len(t, n.Progress().Peers, 1, name)
		}
	})
}

func TestRunnerBoundsAndReplacesConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var far atomic.Pointer[runningNode]
		config := dialling("near", &far)
		config.MaxPeers, config.Timeout = 1, time.Hour
		n := startNode(t, runnerNetwork(), config)
		_, old := n.accept("a")
		synctest.Wait()
		conn, refused := n.accept("b")
		require.ErrorIs(t, <-refused, mazzaroth.ErrNoRoom)
		_, err := conn.Read(make([]byte, 1))
		require.ErrorIs(t, err, io.EOF)
		_, newer := n.accept("a")
		require.ErrorIs(t, <-old, mazzaroth.ErrDuplicate)

		far.Store(startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{}))
		time.Sleep(5 * time.Second)
		require.NoError(t, n.Ready(), "strangers cannot take the place of a peer that the node dials")

		require.NoError(t, n.engine.Close())
		require.ErrorIs(t, <-newer, mazzaroth.ErrClosed)
		require.ErrorIs(t, n.stop(), mazzaroth.ErrClosed)
		_, late := n.accept("c")
		require.ErrorIs(t, <-late, mazzaroth.ErrClosed)
	})
}

func TestRunnerWithGossipLeavesTheSpreadingToItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{Gossip: true})
		peer := startNode(t, runnerNetwork(), dialling("peer", pointerTo(n)))
		time.Sleep(1100 * time.Millisecond)
		require.NoError(t, <-n.mine(mazzaroth.Mining{Blocks: 1}))
		synctest.Wait()
		require.EqualValues(t, 1, peer.engine.Best().Size)
		time.Sleep(5 * time.Second)
		require.Equal(t, n.engine.Best(), peer.engine.Best(), "sync still mends what gossip loses")
	})
}

func TestPanicUnderARunnerReachesItsCaller(t *testing.T) {
	catching := func(call func() error) <-chan error {
		return async(func() (err error) {
			defer func() {
				if value := recover(); value != nil {
					err = fmt.Errorf("caught %v", value)
				}
			}()
			return call()
		})
	}
	for _, place := range []string{"machine", "OnUpdate", "OnBlock", "OnHangUp", "Dial", "conn"} {
		for _, dialled := range []bool{false, true} {
			if place == "Dial" && !dialled {
				continue
			}
			synctest.Test(t, func(t *testing.T) {
				boom := func(here string) {
					if here == place {
						panic(place)
					}
				}
				ahead := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
				require.NoError(t, <-ahead.mine(mazzaroth.Mining{Blocks: 3}))
				connect := func(context.Context, mazzaroth.PeerID) (io.ReadWriteCloser, error) {
					boom("Dial")
					conn, _ := ahead.accept("near")
					time.AfterFunc(5*time.Second, func() { _ = conn.Close() })
					return struct {
						io.ReadCloser
						io.Writer
					}{conn, writerFunc(func(p []byte) (int, error) { boom("conn"); return conn.Write(p) })}, nil
				}
				config := runnerNetwork()
				hook := watched(&config)
				e := testkit.New(t, config)
				*hook = func(string) { boom("machine") }
				runnerConfig := mazzaroth.RunnerConfig{
					Dial: connect, MinPeers: 1,
					OnUpdate: func(mazzaroth.Update) { boom("OnUpdate") }, OnHangUp: func(mazzaroth.PeerID, error) { boom("OnHangUp") },
				}
				if dialled {
					runnerConfig.Peers = []mazzaroth.PeerID{"ahead"}
				}
				r, err := mazzaroth.NewRunner(e, runnerConfig)
				require.NoError(t, err)
				calls := []<-chan error{catching(func() error { return r.Run(t.Context()) }), catching(func() error {
					return r.Mine(t.Context(), mazzaroth.Mining{Pace: time.Second, OnBlock: func(*mazzaroth.Block) { boom("OnBlock") }})
				})}
				if !dialled {
					conn, _ := connect(t.Context(), "ahead")
					calls = append(calls, catching(func() error { return r.Serve(t.Context(), "ahead", conn) }))
				}
				caught := 0
				for _, call := range calls {
					if err := <-call; err.Error() == "caught "+place {
						caught++
					} else {
						require.ErrorIs(t, err, mazzaroth.ErrFault, place)
					}
				}
				require.Equal(t, 1, caught, place)
			})
		}
	}
}

func TestRunnerRefusesBadSettings(t *testing.T) {
	e := testkit.New(t, mazzaroth.Config{})
	for _, config := range []mazzaroth.RunnerConfig{
		{Tick: -1}, {Timeout: -1}, {MaxPeers: -1}, {MinPeers: -2}, {Peers: []mazzaroth.PeerID{"no Dial"}},
		{Sync: mazzaroth.SyncConfig{TimeoutTicks: 1}},
	} {
		_, err := mazzaroth.NewRunner(e, config)
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
	_, err := mazzaroth.NewRunner(nil, mazzaroth.RunnerConfig{})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)

	r, err := mazzaroth.NewRunner(e, mazzaroth.RunnerConfig{})
	require.NoError(t, err)
	for _, m := range []mazzaroth.Mining{{Blocks: -1}, {Pace: -1}, {Workers: -1}} {
		require.ErrorIs(t, r.Mine(t.Context(), m), mazzaroth.ErrConfig)
	}
	require.ErrorIs(t, r.Serve(t.Context(), "nobody", nil), mazzaroth.ErrConfig)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, r.Mine(ctx, mazzaroth.Mining{}), context.Canceled)
	require.NoError(t, r.Run(ctx))
	require.ErrorIs(t, r.Run(ctx), mazzaroth.ErrConfig)
}

func TestRunnerKeepsALightClientInStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		full := startNode(t, runnerNetwork(), mazzaroth.RunnerConfig{})
		require.NoError(t, <-full.mine(mazzaroth.Mining{Blocks: 50}))
		client, err := mazzaroth.NewLightClient(runnerNetwork(), mazzaroth.SyncConfig{}, mazzaroth.Checkpoint{})
		require.NoError(t, err)
		var hangUps atomic.Int64
		config := dialling("light", pointerTo(full))
		config.OnHangUp = func(mazzaroth.PeerID, error) { hangUps.Add(1) }
		light, err := mazzaroth.NewLightRunner(client, config)
		require.NoError(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		ended := async(func() error { return light.Run(ctx) })

		require.NoError(t, <-full.mine(mazzaroth.Mining{Blocks: 5, Pace: time.Minute}))
		time.Sleep(5 * time.Second)
		require.Equal(t, full.engine.Best(), client.Best())
		require.Zero(t, hangUps.Load())
		require.ErrorIs(t, light.Mine(ctx, mazzaroth.Mining{}), mazzaroth.ErrConfig)
		require.ErrorIs(t, light.SubmitTx([]byte{1}), mazzaroth.ErrConfig)
		cancel()
		require.NoError(t, <-ended)
	})
}

// shaky cannot check a transaction the first few times that it is asked.
type shaky struct {
	testkit.Anything
	failures *atomic.Int64
}

func (m *shaky) Check([][]byte) error {
	if m.failures.Add(-1) >= 0 {
		return errors.Join(mazzaroth.ErrFault, testkit.ErrDisk)
	}
	return nil
}

func TestRunnerGoesOnAfterAFaultOfCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: testkit.NewAnything}).Config()
		ahead := startNode(t, config, mazzaroth.RunnerConfig{})
		testkit.Import(t, ahead.engine, testkit.MineTemplate(t, ahead.engine, mazzaroth.Address{}, []byte{1}))

		var failures, faults, hangUps atomic.Int64
		failures.Store(2)
		config.NewStateMachine = func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &shaky{failures: &failures}, nil }
		runnerConfig := dialling("near", pointerTo(ahead))
		runnerConfig.OnFault = func(error) { faults.Add(1) }
		runnerConfig.OnHangUp = func(mazzaroth.PeerID, error) { hangUps.Add(1) }
		n := startNode(t, config, runnerConfig)
		time.Sleep(time.Minute)
		require.Equal(t, ahead.engine.Best(), n.engine.Best())
		require.Equal(t, []int64{2, 0}, []int64{faults.Load(), hangUps.Load()})
		require.NoError(t, n.stop())
	})
}

func TestStoppingARunnerMakesNothingFinal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: 20}})
		k.Chain("a", "genesis", 22)
		e := testkit.New(t, k.Config())
		r, err := mazzaroth.NewRunner(e, mazzaroth.RunnerConfig{})
		require.NoError(t, err)
		ctx, stop := context.WithCancel(t.Context())
		done := async(func() error { return r.Run(ctx) })
		silent, _ := net.Pipe()
		served := async(func() error { return r.Serve(ctx, "silent", silent) })
		synctest.Wait()
		testkit.Import(t, e, line(k, "a", 1, 21)...)
		stop()
		require.Error(t, <-served)
		require.NoError(t, <-done)
		require.Equal(t, "genesis", k.Name(e.Final().Hash()))
		testkit.Import(t, e, k.Block("a22"))
		require.Equal(t, "a2", k.Name(e.Final().Hash()))
	})
}

func TestOnlyAFullNodeUnderTheSameRulesLetsARunnerMine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, young := splitAtUpgrade()
		n := startNode(t, young.Config(), mazzaroth.RunnerConfig{MinPeers: 1})
		testkit.Import(t, n.engine, young.Blocks()...)
		light, err := mazzaroth.NewLightClient(young.Config(), mazzaroth.SyncConfig{}, mazzaroth.Checkpoint{})
		require.NoError(t, err)
		wallet, err := mazzaroth.NewLightRunner(light, dialling("wallet", pointerTo(n)))
		require.NoError(t, err)
		ended := async(func() error { return wallet.Run(t.Context()) })
		t.Cleanup(func() { require.NoError(t, <-ended) })
		lenient := dialling("outdated", pointerTo(n))
		lenient.MinPeers = -1
		outdated := startNode(t, old.Config(), lenient)
		for range 100 {
			time.Sleep(50 * time.Millisecond)
			require.ErrorIs(t, n.Ready(), mazzaroth.ErrNoPeers)
		}
		require.Len(t, n.Progress().Peers, 2)
		require.ErrorIs(t, outdated.Ready(), mazzaroth.ErrOutdated)

		startNode(t, young.Config(), dialling("peer", pointerTo(n)))
		time.Sleep(time.Second)
		require.NoError(t, n.Ready())
	})
}

func TestAMinerHearsOfRefusalsAndWaitsForWhatIsPutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, config := time.Now(), runnerNetwork()
		config.CheckHeader = func(*mazzaroth.Header) error {
			if time.Since(start) < time.Second {
				return testkit.ErrDisk
			} else if time.Since(start) < time.Minute {
				return mazzaroth.ErrLater
			}
			return nil
		}
		var refused, mined atomic.Int64
		n := startNode(t, config, mazzaroth.RunnerConfig{OnUpdate: func(u mazzaroth.Update) { refused.Add(int64(len(u.Refused))) }})
		require.NoError(t, <-n.mine(mazzaroth.Mining{Blocks: 1, Pace: 2 * time.Second, OnBlock: func(*mazzaroth.Block) { mined.Add(1) }}))
		require.Equal(t, []int64{2, 1}, []int64{refused.Load(), mined.Load()})
		require.EqualValues(t, 2, n.engine.Best().Size)
		require.Empty(t, n.engine.Unordered())
	})
}
