% Writes v6.mat and v7.mat. Octave miscounts the size of text of three or four bytes.
A = [0.5 0.1; 0 0.3]; B1 = sparse([1; 1]) > 0; B2 = sparse([0; 1]); C1 = eye(2) > 0; C2 = [1 0; 0 1];
D11 = []; Ts = 0.1; pattern = {sparse([1 0]) > 0, [1 1]};
word = 'Drück'; cut = word(1:3); notes = {repmat({cut}, 1, 7), cut, 1};
names = struct('u', cut, 'x', ['ab'; 'cd'], 'y', {{'Höhe', '温度'}}, 'z', ['aä'; 'bcd']);
save -v6 v6.mat
save -v7 v7.mat
