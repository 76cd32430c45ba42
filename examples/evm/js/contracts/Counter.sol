// SPDX-License-Identifier: MIT
pragma solidity 0.8.37;

/// A number that anyone may raise, up to a limit.
contract Counter {
    uint256 public immutable limit;
    uint256 public count;

    event Raised(address indexed by, uint256 count);
    error OverLimit(uint256 wanted, uint256 limit);

    constructor(uint256 most) {
        limit = most;
    }

    function raise(uint256 by) external {
        if (count + by > limit) revert OverLimit(count + by, limit);
        count += by;
        emit Raised(msg.sender, count);
    }
}
