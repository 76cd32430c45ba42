package mempool

import (
	"fmt"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// priceUnit is the space that Config.MinPrice is for.
const priceUnit = 1000

// leastFee returns what MinPrice asks for so much space, rounded up, or the most there is.
func (p *Pool) leastFee(space uint64) uint64 {
	hi, lo := bits.Mul64(p.config.MinPrice, space)
	if hi >= priceUnit {
		return math.MaxUint64
	}
	fee, rest := bits.Div64(hi, lo, priceUnit)
	return saturatingAdd(fee, min(rest, 1))
}

func (p *Pool) checkPrice(r *Rank) error {
	if p.config.MinPrice == 0 || r.Fee > 0 && bits.Len64(r.Fee)+int(r.FeeShift) > 64 {
		return nil
	}
	if fee, least := r.Fee<<r.FeeShift, p.leastFee(r.Space); fee < least {
		return fmt.Errorf("%w: the fee is %d, and this node's least price asks %d for %d bytes", errs.NoRoom, fee, least, r.Space)
	}
	return nil
}

// demand sums up what competes for the next blocks. It takes a pass over the pool, so it
// is made again only when a part of that has changed, however often it is asked for.
type demand struct {
	bands   []band // the dearest first
	changes int
}

// A band is the transactions whose worth differs by less than an eighth.
type band struct{ space, fees float64 }

func (p *Pool) bands() []band {
	if p.demand.changes <= len(p.txs)/16 {
		return p.demand.bands
	}
	byWorth := make(map[uint64]band)
	for i := range p.lots {
		for _, t := range p.lots[i].queue.txs {
			worth := t.worth
			if worth == unsure && !p.config.Related && t.failures == 0 {
				worth = t.price() // Such a machine's later nonces are all unsure, and bid all the same.
			}
			if worth >= 0 {
				key, space := math.Float64bits(worth)>>49, float64(max(t.space, uint64(len(t.tx))+txOverhead))
				byWorth[key] = band{byWorth[key].space + space, byWorth[key].fees + worth*space}
			}
		}
	}
	p.demand = demand{}
	for _, key := range slices.Backward(slices.Sorted(maps.Keys(byWorth))) {
		p.demand.bands = append(p.demand.bands, byWorth[key])
	}
	return p.demand.bands
}

// surePrice returns the price that wins a draw for so much room whatever its luck, and
// whether anything is left out at all. A lower price wins in proportion.
func surePrice(bands []band, room float64) (price float64, crowded bool) {
	fees := make([]float64, len(bands)+1) // of each band and the cheaper ones
	for i, b := range slices.Backward(bands) {
		fees[i] = fees[i+1] + b.fees
	}
	for i, b := range bands {
		if price := fees[i] / room; b.fees/b.space < price || b.space >= room {
			return price, true
		}
		room -= b.space
	}
	return 0, false
}

// Estimate returns the fee with which a transaction of so much space gets into the pool,
// and 19 times in 20 into one of so many blocks, if others go on offering what they do now.
func (p *Pool) Estimate(inEra int, space, blocks uint64) (uint64, error) {
	era := p.config.Eras[inEra]
	if space > era.Space {
		return 0, fmt.Errorf("%w: %d bytes, and a block has %d", errs.TooLarge, space, era.Space)
	}
	price, crowded := surePrice(p.bands(), max(float64(era.Room)-float64(space+txOverhead), 1))
	fee := math.Ceil(price * float64(space) * (1 - math.Pow(1.0/20, 1/float64(blocks))))
	if crowded {
		fee = max(fee, 1)
	}
	if len(p.txs) >= p.config.MaxTxs || len(p.txs) > 0 && p.bytes+space > uint64(p.config.MaxBytes) {
		// A hair more than the cheapest, so that rounding cannot make the two equal.
		fee = max(fee, math.Floor(p.cheapest[0].worth*float64(space)*(1+0x1p-40))+1)
	}
	if fee >= math.MaxUint64 {
		return math.MaxUint64, nil
	}
	return max(uint64(fee), p.leastFee(space)), nil
}
